"""Newton steps on the feature side. For few weights, where they are cheap however many the rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.factor import cholesky, solve_factored
from torchl01.solver.methods.base import Direction, Method, Operator, WorkingSet
from torchl01.solver.methods.hessian import hessian
from torchl01.solver.settings import LinearSettings


class Newton(Method):
    """Equation (29) of Wang et al. by Cholesky in float64, for w and b together."""

    def __init__(
        self, working: WorkingSet, operator: Operator, read: Callable[[Tensor, torch.dtype], Tensor]
    ) -> None:
        super().__init__(working, operator)
        self.read = read

    @staticmethod
    def cost(active: int, columns: int, unknowns: int, settings: LinearSettings) -> float:
        """Estimate the multiply-adds of one step: the Hessian, its factor and its traffic."""
        return active * columns**2 + unknowns**3 / 5 + settings.hessian_entry_cost * unknowns**2

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        index = (z > 0).nonzero()[:, 0]
        active = self.working.constraints.subset(index)

        def read(slots: Tensor) -> Tensor:
            return self.read(active.rows[slots], torch.float64)

        matrix = hessian(read, active, self.working.stiffness[index], self.ranks)
        change = solve_factored(cholesky(matrix), self.gradient.view(-1, 1))
        return self._direction_along(model, change.view_as(model).neg())
