"""From scores to one class a row: labels, probabilities and a loss."""

import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchl01.data.arrays import as_tensor, without_unit_axes
from torchl01.data.checks import class_indices
from torchl01.heads.probabilities import fit_temperature, probabilities
from torchl01.heads.scoring import Scorer
from torchl01.linalg.precision import (
    full_precision,
)
from torchl01.solver.prediction import in_label_format
from torchl01.solver.result import FitWarning

SomeClassifier = TypeVar("SomeClassifier", bound="Classifier")
_SHARPNESS = 2.0
"""Of `loss`. Against one rival that is then 0.12 on the margin, 0.5 on the boundary and 0.88 on the
rival's margin. Past either its gradient dies away, so an overruled label is not learnt."""
_NO_TEMPERATURE = (
    "predict_proba needs a temperature, which a fit with a number for C does not choose: "
    "call calibrate on held-out rows"
)


class Classifier(Scorer):
    """The part of a single-label head that predicts."""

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
        """A smooth 0/1 loss, 1 - softmax(2·scores)[label]. To train, prefer `L01Loss`.

        Labels are what `fit` takes, or (..., num_classes) probabilities, as from mixup.
        `reduction` is "mean" (over the rows that are not ignored), "sum" or "none".
        """
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        shaped = self.mask_absent_classes(self.unrounded_scores(features))
        labels = as_tensor(labels, "labels", shaped.device)
        by_label = 1 - (_SHARPNESS * shaped.reshape(-1, self.num_classes)).softmax(1)
        if labels.shape == shaped.shape:
            shares = labels.reshape(-1, self.num_classes)
            if not torch.compiler.is_compiling() and not ((shares >= 0) & (shares <= 1)).all():
                raise ValueError("labels with one entry for each class must be probabilities")
            losses = (by_label * shares).sum(1)
            counted = shares.any(1)
        else:
            _, classes = self._flat_scores_and_classes(shaped, labels)
            counted = classes >= 0
            losses = by_label.gather(1, classes.clamp_min(0)[:, None])[:, 0] * counted
        if reduction == "none":
            return losses.view(shaped.shape[:-1])
        return losses.sum() / (counted.sum().clamp_min(1) if reduction == "mean" else 1)

    def calibrate(self: SomeClassifier, features: Any, labels: Any) -> SomeClassifier:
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
            self.temperature = torch.full_like(self.temperature, 1 / _SHARPNESS)
            message = (
                "this model is uncalibrated, so its probabilities are rough: refit it, with two "
                "or more rows of some class"
            )
            warnings.warn(message, FitWarning, stacklevel=3)
