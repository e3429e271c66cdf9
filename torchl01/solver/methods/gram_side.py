"""Newton's method by a Cholesky factor over the constraints, in float64.

It is (30) of Wang et al., and what (20) of Liu et al. reduces to: for few constraints, however many
the weights. With Q for their Gram matrix, E for their codes and D for their curvature, Woodbury's
identity needs only Q + EEᵀ/δ + 1/D, where δ is the intercepts' damping.
"""

import math

import torch
from torch import Tensor

from torchl01.linalg.factor import batched_cholesky, solve_factored
from torchl01.solver.methods.base import INTERCEPT_DAMPING, MAX_FACTOR, Method, Operator, Shape

_ALL_CONSTRAINTS = 200
"""With more, a factor of the active ones alone is worth the wait for their number."""


class GramSide(Method):
    eta = 0.9  # With few constraints for each weight, the multipliers hardly overshoot.

    def __init__(self, operator: Operator, planned_steps: int) -> None:
        super().__init__(operator, planned_steps)
        slots = operator.constraints.slots
        self.places = torch.arange(slots.shape[1], device=slots.device).expand_as(slots)
        self.whole = self._gram(self.places) if slots.shape[1] <= _ALL_CONSTRAINTS else None

    @staticmethod
    def cost(shape: Shape) -> float:
        """The factor, its traffic, and the float64 products with the rows."""
        if shape.sharded or shape.active > MAX_FACTOR:
            return math.inf
        share_of_gram = 0 if shape.columns is None else min(shape.rows, shape.active) / 4
        products = shape.rows * shape.row_entries * (30 + share_of_gram)
        return shape.active**3 / 2 + 150 * shape.active**2 + products

    def _gram(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and EEᵀ for some (problems, count) constraints."""
        constraints = self.operator.constraints
        codes = constraints.codes(places)
        overlaps = codes @ codes.mT
        return self.operator.gram(constraints.slots.gather(1, places)).mul_(overlaps), overlaps

    def factorise(self, curvature: Tensor, sigma: Tensor) -> None:
        if self.whole is None:
            count = min(int(curvature.count_nonzero(1).max()), MAX_FACTOR)
            curvature, self.places = curvature.topk(count, sorted=False)
        gram, overlaps = self.whole or self._gram(self.places)
        self.damping = INTERCEPT_DAMPING * sigma
        matrix = gram.addcdiv(overlaps, self.damping[..., None])
        # A constraint without curvature gets so large an entry that its unknown stays at 0.
        matrix.diagonal(dim1=1, dim2=2).add_(curvature.clamp_min(1e-30).reciprocal_())
        self.factor = batched_cholesky(matrix)

    def divide(self, descent: Tensor) -> Tensor:
        operator, change = self.operator, descent.clone()
        change[..., -1] /= self.damping
        margins = operator.margins(change)
        reaction = solve_factored(self.factor, margins.gather(1, self.places)[..., None])[..., 0]
        change = descent - operator.adjoint(margins.zero_().scatter_(1, self.places, reaction))
        change[..., -1] /= self.damping
        return change
