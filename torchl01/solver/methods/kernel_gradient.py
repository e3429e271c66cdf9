"""Conjugate gradient in a kernel's function space, at one matrix product a step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.spectrum import Spectrum
from torchl01.solver.methods.base import Direction, Operator, WorkingSet
from torchl01.solver.methods.gradient import Gradient, SharedCovariance


class KernelGradient(Gradient):
    """A function is held as [coefficients, values on the rows, intercept], about the mean φ(x).

    `scores` gives a model's values on `rows`, which hold all its coefficients.
    """

    def __init__(
        self,
        working: WorkingSet,
        operator: Operator,
        spectrum: Spectrum,
        rows: Tensor,
        scores: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(working, operator, SharedCovariance(working, spectrum))
        self.rows, self.scores = rows, scores
        self.places = torch.searchsorted(rows, working.constraints.rows)
        self.squared_norm = working.feature_map.inner(working.model, working.model).clamp_min(1e-60)

    def take_gradient(self, model: Tensor, multipliers: Tensor) -> None:
        """Take the gradient as a function: its coefficients, values and intercept."""
        pull = self.operator.adjoint(multipliers)
        bias = -pull[:, -1:]
        gradient = model - pull - bias / len(self.rows)
        coefficients, values = gradient[:, self.rows], self.scores(gradient).T
        self.gradient = torch.cat([coefficients, values, bias], 1)
        self.dual = torch.cat([values, torch.zeros_like(values), bias], 1)

    def residual(self, model: Tensor) -> float:
        return math.sqrt((self.gradient * self.dual).sum().abs() / self.squared_norm)

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        rows = self.rows
        coefficients, values, bias = self.conjugate.direction(self.gradient, self.dual).split(
            len(rows), 1
        )
        change = torch.zeros_like(model)
        change[:, rows] = coefficients
        change[:, -1] = bias[:, 0] - values.mean(1)
        margins = self.working.constraints.margins(values.T[self.places] + change[:, -1])
        slope, curvature = (model[:, rows] * values).sum(), (coefficients * values).sum()
        return Direction(
            change=change, margins=margins, slope=slope, curvature=curvature.clamp_min(0)
        )
