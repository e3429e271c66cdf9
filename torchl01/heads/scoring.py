"""Applying a stored fit to features of any form, at full precision."""

from typing import Any

import torch
from torch import Tensor, nn

from torchl01.data.arrays import as_matrix, as_tensor, is_sparse, without_unit_axes
from torchl01.data.checks import check_finite
from torchl01.heads.buffers import FittedBuffers
from torchl01.heads.misuse import watch_scores
from torchl01.linalg.precision import (
    compiled_products_are_lowered,
    exact_products,
    has_float64,
    no_autocast,
    traceable_no_autocast,
)
from torchl01.linalg.products import chunks_or_empty, project
from torchl01.linalg.stored import Matrix


class Scorer(FittedBuffers):
    """The part of every head that scores rows."""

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

    def ensure_temperature(self) -> None:
        """Make sure that a fitted head can give probabilities."""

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


class LinearScorer(Scorer):
    """One whose scores are linear in the features."""

    weight: Tensor

    def _register_weights(self) -> None:
        self.register_buffer("weight", torch.zeros(self.num_classes, self.in_features))

    def _weights(self) -> tuple[Tensor, ...]:
        return self.weight, self.bias

    def _scores(self, features: Matrix) -> Tensor:
        weight, bias = self.weight.to(features.dtype), self.bias.to(features.dtype)
        if isinstance(features, Tensor):
            return nn.functional.linear(features, weight, bias)
        return project(features, weight) + bias

    def to_linear(self) -> nn.Linear:
        """A plain nn.Linear with the same scores, for serving without torchl01."""
        self._require_fit()
        linear = nn.Linear(self.in_features, self.num_classes, device="meta")
        linear.weight = nn.Parameter(self.weight.clone())
        linear.bias = nn.Parameter(self.bias.clone())
        return linear
