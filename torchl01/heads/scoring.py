"""Applying a stored fit: scores, labels, probabilities and a loss."""

import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchl01.data.arrays import as_matrix, as_tensor, is_sparse, without_unit_axes
from torchl01.data.checks import check_finite, class_indices
from torchl01.heads.buffers import FittedBuffers
from torchl01.heads.loss import SHARPNESS, bounded_loss
from torchl01.heads.misuse import watch_scores
from torchl01.heads.probabilities import fit_temperature, probabilities
from torchl01.linalg.precision import (
    compiled_products_are_lowered,
    exact_products,
    full_precision,
    has_float64,
    no_autocast,
    traceable_no_autocast,
)
from torchl01.linalg.products import chunks_or_empty
from torchl01.linalg.stored import Matrix
from torchl01.solver.prediction import in_label_format
from torchl01.solver.result import FitWarning

SomeScorer = TypeVar("SomeScorer", bound="Scorer")
_NO_TEMPERATURE = (
    "predict_proba needs a temperature, which a fit with a number for C does not choose: "
    "call calibrate on held-out rows"
)


class Scorer(FittedBuffers):
    """The part of a head that predicts."""

    def _scores(self, features: Matrix) -> Tensor:
        """Return the scores in the features' dtype, which is float32 or float64."""
        raise NotImplementedError

    def forward(self, features: Tensor) -> Tensor:
        """Differentiable (..., num_classes) scores. They are all 0 before the first fit."""
        scores = self._rounded(self._exact_scores(self._checked_features(features)))
        if not torch.compiler.is_compiling():
            watch_scores(self, scores)
        return scores

    def _rounded(self, scores: Tensor) -> Tensor:
        return scores if scores.dtype == torch.float64 else scores.to(self.bias.dtype)

    def _as_features(self, features: Any) -> Matrix:
        """Convert any array or sparse matrix. What is no tensor yet goes to the head's device."""
        if isinstance(features, Tensor) and features.layout == torch.strided:
            return features
        convert = as_matrix if is_sparse(features) else as_tensor
        return convert(features, "features", self.bias.device)

    def _checked_features(self, features: Any) -> Matrix:
        features = self._as_features(features)
        if (
            isinstance(features, Tensor)
            and features.ndim > 2
            and features.shape[-1] != self.in_features
        ):
            features = without_unit_axes(features, 2)
        if features.ndim == 0 or features.shape[-1] != self.in_features:
            shape = tuple(features.shape)
            raise ValueError(f"features must have shape (..., {self.in_features}), not {shape}")
        if features.device != self.bias.device:
            raise ValueError(
                f"features are on device {features.device}, the head on {self.bias.device}"
            )
        return features

    def _exact_scores(self, features: Matrix) -> Tensor:
        """Return the scores in at least float32, in which an offset can cancel the bias."""
        wide = torch.float64 in (features.dtype, self.bias.dtype)
        dtype = torch.float64 if wide else torch.float32
        if not torch.compiler.is_compiling():
            with no_autocast(), exact_products:
                return self._scores(features.to(dtype))
        with traceable_no_autocast(features.device.type):
            # A compiled graph cannot switch TF32 off, but float64 is free of it.
            if compiled_products_are_lowered() and features.device.type != "mps":
                return self._scores(features.to(torch.float64)).to(dtype)
            return self._scores(features.to(dtype))

    def unrounded_scores(self, features: Matrix) -> Tensor:
        """Call the head with its hooks, but never return scores in half precision."""
        if self.bias.itemsize < 4 and type(self).forward is Scorer.forward:
            return self._exact_scores(self._checked_features(features))
        scores = self(features)
        return scores.to(torch.promote_types(scores.dtype, torch.float32))

    def _scores_on_rows_device(self, rows: Matrix) -> Tensor:
        """Score rows that are on any device, and return the scores there."""
        device = self.bias.device
        moved = rows.to(device) if has_float64(device) else rows.to(torch.float32).to(device)
        return self._exact_scores(moved).to(rows.device)

    def mask_absent_classes(self, scores: Tensor) -> Tensor:
        """Set to -inf the scores of classes that had no training rows. It does not wait.

        Such a class shows in the buffers: it has the other classes' mean weights, and their mean
        bias less 1.
        """
        weight, bias = (each.to(scores.dtype) for each in self._weights())
        eps = 4 * max(torch.finfo(self.bias.dtype).eps, torch.finfo(torch.float32).eps)
        central = (weight - weight.mean(0)).abs().sum(1) <= eps * weight.abs().sum(1).max()
        rounding = eps * bias.abs().max()
        absent = central & (bias <= bias.where(central, torch.inf).min() + rounding)
        others = (~absent).sum()
        absent &= ((bias * ~absent).sum() / others - 1 - bias).abs() <= 2 * rounding
        return scores.masked_fill(absent & (others > 1), -torch.inf)

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")

    def checked_scores(self, features: Any) -> Tensor:
        """Return `unrounded_scores` of any array. Raises if unfitted, or on NaN or inf.

        A compiled or exported graph cannot look for those values, and passes them on.
        """
        self._require_fit()
        if torch.compiler.is_compiling():
            return self.unrounded_scores(features)
        features, parts = self._as_features(features), [slice(None)]
        if isinstance(features, Tensor):
            features = as_tensor(features, "features")
            parts = chunks_or_empty(*features.shape) if features.ndim == 2 else parts
        scores = torch.cat([self.unrounded_scores(features[part]) for part in parts])
        check_finite(scores.reshape(-1, self.num_classes), "features")
        return scores

    def decision_function(self, features: Any) -> Tensor:
        """The scores; for two classes the single f(x), positive for the second class."""
        scores = self.checked_scores(features)
        return self._rounded(scores[..., 1] - scores[..., 0] if self.num_classes == 2 else scores)

    @torch.no_grad()
    def predict(self, features: Any) -> Tensor:
        """The best class of each row, in the form in which `fit` was given its labels."""
        return self._in_label_format(self.checked_scores(features).argmax(-1))

    def _in_label_format(self, classes: Tensor) -> Tensor:
        """Convert class indices to the form in which `fit` was given its labels."""
        return in_label_format(classes, self.label_format.signed, self.label_format.label_dtype)

    def _flat_scores_and_classes(self, scores: Tensor, labels: Any) -> tuple[Tensor, Tensor]:
        """Flat scores, and class indices with -1 for ignored rows."""
        labels = without_unit_axes(as_tensor(labels, "labels", scores.device), scores.ndim - 1)
        if labels.shape != scores.shape[:-1]:
            wanted = tuple(scores.shape[:-1])
            raise ValueError(f"labels must have shape {wanted}, not {tuple(labels.shape)}")
        scores = scores.reshape(-1, self.num_classes)
        if torch.compiler.is_compiling():
            flat = labels.flatten().long()
            return scores, flat.clamp_min(0).masked_fill(flat == self.ignore_index, -1)
        flat = labels.flatten()
        classes = class_indices(flat, "labels", self.num_classes, self.ignore_index)
        unsigned = (
            self.num_classes == 2 and self.label_format.fitted and not self.label_format.signed
        )
        if unsigned and (classes != flat.long())[classes >= 0].any():
            message = (
                "this head was fitted on labels 0 and 1, and takes -1 for class 0: "
                "if it marks rows without a label, give the head ignore_index=-1"
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        return scores, classes

    def loss(self, features: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
        """A loss in [0, 1] whose gradient fades on the wrong side. To train, prefer `L01Loss`.

        Labels are what `fit` takes, or (..., num_classes) probabilities, as from mixup.
        `reduction` is "mean" (over the rows that are not ignored), "sum" or "none".
        """
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        shaped = self.mask_absent_classes(self.unrounded_scores(features))
        labels = as_tensor(labels, "labels", shaped.device)
        if labels.shape == shaped.shape:
            shares = labels.reshape(-1, self.num_classes)
            if not torch.compiler.is_compiling() and not ((shares >= 0) & (shares <= 1)).all():
                raise ValueError("labels with one entry for each class must be probabilities")
            losses = (bounded_loss(shaped.reshape(shares.shape)) * shares).sum(1)
            counted = shares.any(1)
        else:
            scores, classes = self._flat_scores_and_classes(shaped, labels)
            counted = classes >= 0
            losses = bounded_loss(scores).gather(1, classes.clamp_min(0)[:, None])[:, 0] * counted
        if reduction == "none":
            return losses.view(shaped.shape[:-1])
        return losses.sum() / (counted.sum().clamp_min(1) if reduction == "mean" else 1)

    def calibrate(self: SomeScorer, features: Any, labels: Any) -> SomeScorer:
        """Fit the temperature of `predict_proba` on held-out rows. A refit replaces it."""
        with full_precision():
            scores, classes = self._flat_scores_and_classes(self.checked_scores(features), labels)
            temperature = fit_temperature(self.mask_absent_classes(scores), classes)
            self.temperature = torch.full_like(self.temperature, temperature)
        return self

    def predict_proba(self, features: Any) -> Tensor:
        """(..., num_classes) probabilities, whose argmax is the class that `predict` gives."""
        return self.probabilities_of(self.checked_scores(features))

    def probabilities_of(self, scores: Tensor) -> Tensor:
        """Turn `checked_scores` into probabilities."""
        if torch.compiler.is_compiling():
            torch._assert_async(self.temperature > 0, _NO_TEMPERATURE)
        elif not self.temperature > 0:
            raise RuntimeError(_NO_TEMPERATURE)
        return probabilities(self.mask_absent_classes(scores), self.temperature)

    def ensure_temperature(self) -> None:
        """Give a head without a temperature that of `loss`, and warn that it is uncalibrated."""
        if not self.temperature > 0:
            self.temperature = torch.full_like(self.temperature, 1 / SHARPNESS)
            message = (
                "this model is uncalibrated, so its probabilities are rough: refit it, with two "
                "or more rows of some class"
            )
            warnings.warn(message, FitWarning, stacklevel=3)
