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
_FINEST, _ROUGHEST = 0.15, 0.05
"""A solve's tolerance, as a share of the fit's, and as a share of the distance still to go."""
_DOUBT_GAPS, _MOST_GAPS = 5, 4
"""That distance is at least so many doubts at first, and never counts as more first gaps."""
_MOST_STEPS = 300


class Gram(Method):
    """For few constraints, or a full solve with many weights.

    Conjugate gradient on the multipliers, preconditioned by a factorisation of this rank's Q.
    """

    def __init__(
        self, working: WorkingSet, operator: Operator, dtype: torch.dtype, pivots: bool
    ) -> None:
        super().__init__(working, operator)
        self.pivots = pivots
        self.rho = (_EXACT_RHO if dtype == torch.float64 else 1.0) * max(1.0, 1 / working.sigma)
        self.matrix = GramMatrix(working, self.rho, dtype)
        self.multipliers = working.stiffness * working.shifts
        self.guess = working.guess if pivots else None
        self.first_gap = max(self._gap(working.z), _DOUBT_GAPS * working.rules.doubt)

    def _gap(self, z: Tensor) -> float:
        return self.ranks.largest((z.clamp_min(0) - self.working.shifts).abs())

    def _combination(self, operator: Operator, multipliers: Tensor) -> Tensor:
        change = self.ranks.sum(operator.adjoint(multipliers))
        change[:, -1] *= self.rho
        return change

    def solve(self, index: Tensor, right: Tensor, tolerance: float) -> Tensor:
        """Solve on the constraints `index`, until no residual exceeds `tolerance`."""
        softness, active = 1 / self.working.stiffness[index], self.operator.subset(index)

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
        guess, self.guess = self.guess, None
        active = z > 0 if guess is None else guess
        index = active.nonzero()[:, 0]
        softness = 1 / self.working.stiffness[index]

        def change_to(multipliers: Tensor) -> tuple[Tensor, Tensor]:
            change = self._combination(self.operator, multipliers)
            change[:, :-1] -= model[:, :-1]
            return change, self.operator.margins(change)

        start = self.multipliers * active
        right = (z - change_to(start)[1])[index] - softness * start[index]
        # Solve only as finely as the active set is known, but always well below the first gap.
        gap = self._gap(z) if guess is None else self.first_gap
        floor = _FINEST * self.working.tol
        tolerance = max(floor, _ROUGHEST * min(gap, _MOST_GAPS * self.first_gap))
        self.multipliers = start.index_copy(
            0, index, start[index] + self.solve(index, right, tolerance)
        )
        change, margins = change_to(self.multipliers)
        # Read the new z off the multipliers: σ would magnify the rounding of a product.
        margins[index] = z[index] - softness * self.multipliers[index]
        # A violation within the solve's own error would only flip in and out of the active set.
        margins = torch.where(~active & (z > margins) & (z - margins <= floor), z, margins)
        return self._along(model, change, margins)
