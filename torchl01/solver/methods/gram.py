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

_EXACT_RHO = 1e3
"""A larger ρ frees the intercept more, and only float64 has the digits for it."""
_FINEST, _ROUGHEST = 0.15, 0.15
"""A solve's tolerance, as a share of the fit's, and as a share of the distance still to go."""
_DOUBT_GAPS, _MOST_GAPS = 5, 4
"""That distance is at least so many doubts at first, and never counts as more first gaps."""
_MOST_STEPS = 300
_MOST_NEW, _FEW_NEW = 0.07, 50
"""A pivot admits this share of the guessed constraints, or a few."""


class Gram(Method):
    """For few constraints, or a full solve with many weights.

    Conjugate gradient on the multipliers, with one of `preconditioners.py`.
    """

    def __init__(
        self, working: WorkingSet, operator: Operator, dtype: torch.dtype, pivots: bool
    ) -> None:
        super().__init__(working, operator)
        self.pivots = pivots
        self.rho = (_EXACT_RHO if dtype == torch.float64 else 1.0) * max(1.0, 1 / working.sigma)
        self.matrix = GramMatrix(working, self.rho, dtype)
        self.multipliers = working.stiffness * working.shifts
        self.softness = 1 / working.stiffness
        self.guess = working.guess if pivots else None
        self.first_gap = max(working.gap, _DOUBT_GAPS * working.rules.doubt)

    def _gap(self, z: Tensor) -> float:
        return self.ranks.largest((z.clamp_min(0) - self.working.shifts).abs())

    def _admitted(self, z: Tensor) -> Tensor:
        """The active constraints, with only the worst of those that are new.

        Violations come in crowds, and mending a few mends most. Pinning them all would overshoot.
        But a rough solve has no later pivot in which to admit the rest.
        """
        active = z > 0
        if not (self.whole and self.working.rules.in_full):
            return active
        new = z.masked_fill(self.multipliers != 0, 0)
        count = min(max(int(_MOST_NEW * self.working.guessed / self.ranks.size), _FEW_NEW), len(z))
        least = new.topk(count, sorted=False).values.min() if count else 0
        return active & ((new == 0) | (new >= least))

    def _combination(self, operator: Operator, multipliers: Tensor) -> Tensor:
        change = self.ranks.sum(operator.adjoint(multipliers))
        change[:, -1] *= self.rho
        return change

    def solve(self, index: Tensor, active: Operator, right: Tensor, tolerance: float) -> Tensor:
        """Solve on the constraints `index`, until no residual exceeds `tolerance`."""
        softness = self.softness[index]

        def apply(values: Tensor) -> Tensor:
            return active.margins(self._combination(active, values)).addcmul_(softness, values)

        return conjugate_gradient(
            apply,
            self.matrix.preconditioner(index),
            right,
            total=self.ranks.sum,
            tolerance=tolerance,
            limit=_MOST_STEPS,
        )

    def direction(self, model: Tensor, z: Tensor) -> Direction:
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
        floor = _FINEST * working.tol
        tolerance = max(floor, _ROUGHEST * min(gap, _MOST_GAPS * self.first_gap))
        values += self.solve(index, active, right.addcmul_(softness, values, value=-1), tolerance)
        self.multipliers = torch.zeros_like(z).index_copy_(0, index, values)
        target = point(values)
        reached = working.z - self.operator.margins(target - working.model)
        # A violation within the solve's own error would only flip in and out of the active set.
        reached = reached.where(reached > floor, reached.clamp_max(0))
        # Read the active z off the multipliers: σ would magnify the rounding of a product.
        reached.index_copy_(0, index, softness * values)
        return self._along(model, target - model, z - reached)
