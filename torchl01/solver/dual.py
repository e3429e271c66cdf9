"""Newton steps on the Gram side: (30) of Wang et al., and what (20) of Liu et al. reduces to.

With Q the Gram matrix of the active constraints, E their codes and S their stiffness,

    (Q + ρ·EEᵀ + 1/S) a = targets,    w = Σ_j a_j·code_j·φ(x_j),    b ← b + ρ·Eᵀa.

The ρ term makes the intercept a proximal step, so that it stays free and the matrix definite.
"""

import math

import torch
from torch import Tensor

from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.solver.preconditioners import GramMatrix
from torchl01.solver.problem import Direction, Operator, Subproblem


class DualSystem:
    """Conjugate gradient on the multipliers, preconditioned by a factorisation of this rank's Q."""

    newton = True

    def __init__(
        self, task: Subproblem, operator: Operator, dtype: torch.dtype, pivots: bool
    ) -> None:
        self.task, self.operator, self.pivots = task, operator, pivots
        self.features, self.ranks = task.problem.features, task.problem.ranks
        self.rho = (1e3 if dtype == torch.float64 else 1.0) * max(1.0, 1 / task.sigma)
        self.matrix = GramMatrix(task, self.rho, dtype)
        self.multipliers = task.stiffness * task.shifts
        self.guess = task.guess if pivots else None
        self.first_gap = max(self._gap(task.z), 5 * task.doubt)

    def _gap(self, z: Tensor) -> float:
        return self.ranks.largest((z.clamp_min(0) - self.task.shifts).abs())

    def residual(self, model: Tensor, multipliers: Tensor) -> float:
        gap = self.ranks.sum(self.operator.adjoint(multipliers))
        gap[:, :-1] -= model[:, :-1]
        squared = self.features.inner(gap, gap).abs() + gap[:, -1].square().sum()
        return math.sqrt(squared / self.features.inner(model, model).clamp_min(1e-60))

    def _combination(self, multipliers: Tensor) -> Tensor:
        change = self.ranks.sum(self.operator.adjoint(multipliers))
        change[:, -1] *= self.rho
        return change

    def _padded(self, index: Tensor, values: Tensor) -> Tensor:
        return torch.zeros_like(self.task.z).index_copy_(0, index, values)

    def solve(self, index: Tensor, right: Tensor, tolerance: float) -> Tensor:
        """Solve on the constraints `index`, until no residual exceeds `tolerance`."""
        softness = 1 / self.task.stiffness[index]

        def apply(values: Tensor) -> Tensor:
            change = self._combination(self._padded(index, values))
            return self.operator.margins(change)[index] + softness * values

        return conjugate_gradient(
            apply,
            self.matrix.preconditioner(index),
            right,
            total=self.ranks.sum,
            tolerance=tolerance,
            limit=300,
        )

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        guess, self.guess = self.guess, None
        active = z > 0 if guess is None else guess
        index = active.nonzero()[:, 0]
        softness = 1 / self.task.stiffness[index]

        def change_to(multipliers: Tensor) -> tuple[Tensor, Tensor]:
            change = self._combination(multipliers)
            change[:, :-1] -= model[:, :-1]
            return change, self.operator.margins(change)

        start = self.multipliers * active
        right = (z - change_to(start)[1])[index] - softness * start[index]
        # Solve only as finely as the active set is known, but always well below the first gap.
        gap = self._gap(z) if guess is None else self.first_gap
        floor = 0.15 * self.task.problem.tol
        tolerance = max(floor, 0.05 * min(gap, 4 * self.first_gap))
        self.multipliers = start + self._padded(index, self.solve(index, right, tolerance))
        change, margins = change_to(self.multipliers)
        # Read the new z off the multipliers: σ would magnify the rounding of a product.
        margins[index] = z[index] - softness * self.multipliers[index]
        # A violation within the solve's own error would only flip in and out of the active set.
        margins = torch.where(~active & (z > margins) & (z - margins <= floor), z, margins)
        inner = self.features.inner
        return Direction(change, margins, inner(model, change), inner(change, change))
