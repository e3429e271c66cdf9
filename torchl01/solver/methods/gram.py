"""Newton steps on the Gram side: (30) of Wang et al., and what (20) of Liu et al. reduces to.

With Q the Gram matrix of the active constraints, E their codes and S their stiffness,

    (Q + ρ·EEᵀ + 1/S) a = targets,    w = Σ_j a_j·code_j·φ(x_j),    b ← b + ρ·Eᵀa.

The ρ term makes the intercept a proximal step, so that it stays free and the matrix definite.
"""

import torch
from torch import Tensor

from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.solver.methods.base import Direction, Method, Operator, WorkingSet
from torchl01.solver.methods.preconditioners import GramMatrix
from torchl01.solver.settings import LinearSettings


class Gram(Method):
    """For few constraints, or a full solve with many weights.

    Conjugate gradient on the multipliers, with one of `preconditioners.py`.
    """

    def __init__(
        self, working: WorkingSet, operator: Operator, dtype: torch.dtype, pivots: bool
    ) -> None:
        super().__init__(working, operator)
        self.pivots, self.settings = pivots, working.settings.gram
        rho = self.settings.float64_rho if dtype == torch.float64 else 1.0
        self.rho = rho * max(1.0, 1 / working.sigma)
        self.matrix = GramMatrix(working=working, rho=self.rho, dtype=dtype)
        self.multipliers = working.stiffness * working.scaled_duals
        self.softness = 1 / working.stiffness
        self.guess = working.expected_active if pivots else None
        self.first_gap = max(
            working.gap, self.settings.guess_slack_gaps * working.rules.guess_slack
        )

    @staticmethod
    def cost(active: int, columns: int, settings: LinearSettings) -> float:
        """Estimate the multiply-adds of one step: forming the matrix, factorising and moving it."""
        arithmetic = active**2 * columns + active**3 / 3
        return arithmetic + settings.hessian_entry_cost * active**2 + settings.gram_call_cost

    def _gap(self, z: Tensor) -> float:
        """Return `WorkingSet.gap` at the point that has these values of z."""
        return self.ranks.largest((z.clamp_min(0) - self.working.scaled_duals).abs())

    def _admitted(self, z: Tensor) -> Tensor:
        """The active constraints, with only the worst of those that are new.

        Violations come in crowds, and mending a few mends most. Pinning them all would overshoot.
        But a rough solve has no later pivot in which to admit the rest.
        """
        active = z > 0
        if not (self.took_whole_step and self.working.rules.full_solve):
            return active
        new = z.masked_fill(self.multipliers != 0, 0)
        share = int(self.settings.admitted_share * self.working.expected_count / self.ranks.size)
        count = min(max(share, self.settings.min_admitted), len(z))
        least = new.topk(count, sorted=False).values.min() if count else 0
        return active & ((new == 0) | (new >= least))

    def _combination(self, operator: Operator, multipliers: Tensor) -> Tensor:
        """Return the w and the change of b that some multipliers give."""
        change = self.ranks.sum(operator.adjoint(multipliers))
        change[:, -1] *= self.rho
        return change

    def solve(self, index: Tensor, active: Operator, right: Tensor, tolerance: float) -> Tensor:
        """Solve on the constraints `index`, until no residual exceeds `tolerance`."""
        softness = self.softness[index]

        def apply(values: Tensor) -> Tensor:
            return active.margins(self._combination(active, values)).addcmul_(softness, values)

        solution, _ = conjugate_gradient(
            apply,
            self.matrix.preconditioner(index),
            right,
            inner=lambda left, right: self.ranks.sum(left @ right),
            max_steps=self.settings.max_steps,
            converged=lambda residual: not self.ranks.sum((residual.abs() > tolerance).sum()),
        )
        return solution

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        """Solve for the multipliers of the active constraints, and step to the model they give."""
        working, guess, self.guess = self.working, self.guess, None
        index = (self._admitted(z) if guess is None else guess).nonzero()[:, 0]
        active, softness = self.operator.subset(index), self.softness[index]

        def point(multipliers: Tensor) -> Tensor:
            found = self._combination(active, multipliers)
            found[:, -1] += model[:, -1]
            return found

        # Each z is measured from the scan's, so that a solve mends the errors of those before it.
        values = self.multipliers[index]
        right = working.z[index] - active.margins(point(values) - working.model)
        # Solve only as finely as the active set is known, but always well below the first gap.
        gap = self._gap(z) if guess is None else self.first_gap
        floor = self.settings.finest_share * working.tol
        gap = min(gap, self.settings.max_gap_growth * self.first_gap)
        tolerance = max(floor, self.settings.roughest_share * gap)
        values += self.solve(index, active, right.addcmul_(softness, values, value=-1), tolerance)
        self.multipliers = torch.zeros_like(z).index_copy_(0, index, values)
        target = point(values)
        reached = working.z - self.operator.margins(target - working.model)
        # A violation within the solve's own error would only flip in and out of the active set.
        reached = reached.where(reached > floor, reached.clamp_max(0))
        # Read the active z off the multipliers: σ would magnify the rounding of a product.
        reached.index_copy_(0, index, softness * values)
        return self._direction_along(model, target - model, z - reached)
