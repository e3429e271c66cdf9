"""What a stored fit says of rows: scores, labels, probabilities and a loss."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchl01.heads.calibration import fit_temperature, probabilities
from torchl01.heads.loss import bounded_loss
from torchl01.heads.stored import Stored
from torchl01.linalg.precision import full_precision, no_autocast
from torchl01.linalg.products import chunks
from torchl01.solver import inputs

SomeScorer = TypeVar("SomeScorer", bound="Scorer")


class Scorer(Stored):
    def _scores(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, features: Tensor) -> Tensor:
        """Differentiable (..., num_classes) scores. They are all 0 before the first fit."""
        if not isinstance(features, Tensor):
            features = inputs.as_tensor(features, "features", self.bias.device)
        if features.ndim == 0 or features.shape[-1] != self.in_features:
            shape = tuple(features.shape)
            raise ValueError(f"features must have shape (..., {self.in_features}), not {shape}")
        if features.device != self.bias.device:
            raise ValueError(
                f"features are on device {features.device}, the head on {self.bias.device}"
            )
        dtype = torch.float64 if features.dtype == torch.float64 else self.bias.dtype
        return self._scores(features.to(dtype))

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")

    def _checked_scores(self, features: Any) -> Tensor:
        self._require_fit()
        features = inputs.as_tensor(
            features, "features", None if isinstance(features, Tensor) else self.bias.device
        )
        with no_autocast():
            if features.ndim != 2 or not len(features):
                scores = self(features)
            else:
                scores = torch.cat([self(features[p]) for p in chunks(*features.shape)])
        inputs.check_finite(scores.reshape(-1, self.num_classes), "features")
        return scores

    def decision_function(self, features: Any) -> Tensor:
        """The scores; for two classes the single f(x), positive for the second class."""
        scores = self._checked_scores(features)
        return scores[..., 1] - scores[..., 0] if self.num_classes == 2 else scores

    @torch.no_grad()
    def predict(self, features: Any) -> Tensor:
        """The best class of each row, in the form in which `fit` was given its labels."""
        return self._as_given(self._checked_scores(features).argmax(-1))

    def _as_given(self, classes: Tensor) -> Tensor:
        return (2 * classes - 1 if self._header.signed else classes).to(self._header.label_dtype)

    def _rows(self, scores: Tensor, labels: Any) -> tuple[Tensor, Tensor]:
        """Flat scores in at least float32, and class indices with -1 for ignored rows."""
        labels = inputs.as_tensor(labels, "labels", scores.device)
        if labels.shape != scores.shape[:-1]:
            wanted = tuple(scores.shape[:-1])
            raise ValueError(f"labels must have shape {wanted}, not {tuple(labels.shape)}")
        scores = scores.reshape(-1, self.num_classes).to(
            torch.promote_types(scores.dtype, torch.float32)
        )
        if torch.compiler.is_compiling():
            flat = labels.flatten().long()
            return scores, flat.clamp_min(0).masked_fill(flat == self.ignore_index, -1)
        return scores, inputs.class_indices(
            labels.flatten(), "labels", self.num_classes, self.ignore_index
        )

    def loss(self, features: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
        """A loss in [0, 1] whose gradient fades on the wrong side. To train, prefer `L01Loss`.

        `reduction` is "mean" (over the rows that are not ignored), "sum" or "none".
        """
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        shaped = self(features)
        scores, classes = self._rows(shaped, labels)
        counted = classes >= 0
        losses = bounded_loss(scores, classes.clamp_min(0)) * counted
        if reduction == "none":
            return losses.view(shaped.shape[:-1])
        return losses.sum() / (counted.sum().clamp_min(1) if reduction == "mean" else 1)

    def calibrate(self: SomeScorer, features: Any, labels: Any) -> SomeScorer:
        """Fit the temperature of `predict_proba` on held-out rows. A refit clears it."""
        with full_precision():
            scores, classes = self._rows(self._checked_scores(features), labels)
            counted = classes >= 0
            if not counted.any():
                raise ValueError("calibrate needs at least one labelled row")
            temperature = fit_temperature(scores[counted], classes[counted])
            self.temperature = torch.full_like(self.temperature, temperature)
        return self

    def predict_proba(self, features: Any) -> Tensor:
        """(..., num_classes) probabilities, whose argmax is the class that `predict` gives."""
        scores = self._checked_scores(features)
        if not self.temperature > 0:
            raise RuntimeError("predict_proba needs a temperature: call calibrate on held-out rows")
        return probabilities(
            scores.to(torch.promote_types(scores.dtype, torch.float32)), self.temperature
        )
