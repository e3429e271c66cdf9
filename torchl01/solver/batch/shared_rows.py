"""The system of problems that share large rows. Each product with the rows serves them all."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.scaling import ScaledRows
from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.solver.batch.codes import margins_of, spread


class _Hessian(NamedTuple):
    """A step's matrix, and what its preconditioner knows of the rows that are in it."""

    curvature: Tensor
    damping: Tensor
    load: Tensor
    """(problems, 1, 1): the total curvature of a score column."""
    centre: Tensor
    """(problems, 1, columns): the rows' mean, weighted by their curvature."""


class SharedRows(NamedTuple):
    """A `System` that takes conjugate-gradient steps in the place of a factorisation.

    A model is each score column's [w b], one after another.
    """

    rows: ScaledRows
    codes: Tensor
    """As `make_codes` gives them."""
    steps: int

    def by_column(self, model: Tensor) -> Tensor:
        """View a model as (problems, width, columns + 1)."""
        return model.unflatten(-1, (self.codes.shape[3], -1))

    def _combination(self, coefficients: Tensor) -> Tensor:
        """Return Σ_i c_i·[x_i 1], for (problems, rows, width) coefficients."""
        sums = self.rows.combine(slice(None), coefficients.transpose(0, 1).flatten(1))
        return sums.to(coefficients.dtype).view(len(coefficients), coefficients.shape[2], -1)

    def zero_model(self) -> Tensor:
        size = self.codes.shape[3] * (self.rows.x.shape[1] + 1)
        return self.codes.new_zeros(len(self.codes), size)

    def margins(self, model: Tensor) -> Tensor:
        flat = self.by_column(model).flatten(0, 1).double()
        scores = self.rows.scores(flat, slice(None), exact=False).to(model.dtype)
        return margins_of(scores.unflatten(1, (len(model), -1)).transpose(0, 1), self.codes)

    def inners(self, models: Tensor, other: Tensor) -> Tensor:
        return self.by_column(models * other[:, None])[..., :-1].sum((2, 3))[..., None]

    def descent(self, model: Tensor, multipliers: Tensor) -> Tensor:
        descent = self._combination(spread(multipliers, self.codes))
        descent[..., :-1] -= self.by_column(model)[..., :-1]
        return descent.flatten(1)

    def factorise(self, curvature: Tensor, damping: Tensor) -> _Hessian:
        by_row = spread(curvature, self.codes.square().mean(3, keepdim=True))
        sums = self._combination(by_row)
        load = sums[..., -1:] + damping[..., None]
        return _Hessian(curvature, damping, load, sums[..., :-1] / load)

    def solve(self, factor: _Hessian, descent: Tensor) -> Tensor:
        spectrum = self.rows.spectrum
        vectors = spectrum.vectors.to(descent.dtype)
        tail = 1 / (1 + factor.load * spectrum.tail)
        leading = 1 / (1 + factor.load * spectrum.values.to(descent.dtype)) - tail

        def multiply(change: Tensor) -> Tensor:
            image = self._combination(spread(factor.curvature * self.margins(change), self.codes))
            change = self.by_column(change)
            image[..., :-1] += change[..., :-1]
            image[..., -1] += factor.damping * change[..., -1]
            return image.flatten(1)

        def precondition(residual: Tensor) -> Tensor:
            """Divide by the Hessian, as it would be if its rows had the covariance of all."""
            residual = self.by_column(residual)
            weight = residual[..., :-1] - residual[..., -1:] * factor.centre
            weight = ((weight @ vectors.T) * leading) @ vectors + weight * tail
            bias = residual[..., -1:] / factor.load - (weight * factor.centre).sum(2, keepdim=True)
            return torch.cat([weight, bias], 2).flatten(1)

        change, _ = conjugate_gradient(
            multiply,
            precondition,
            descent,
            inner=lambda left, right: (left * right).sum(1, keepdim=True),
            max_steps=self.steps,
        )
        return change.nan_to_num(0, 0, 0)
