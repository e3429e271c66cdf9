"""Descent directions on the feature side: conjugate gradient, or Newton by Cholesky."""

import torch
from torch import Tensor

from torchl01.linalg.factor import cholesky, solve_factored
from torchl01.solver.conjugate import Conjugator
from torchl01.solver.hessian import hessian
from torchl01.solver.linear.rows import Rows
from torchl01.solver.problem import Direction, Operator, Subproblem


class _PrimalSystem:
    pivots = False

    def __init__(self, task: Subproblem, rows: Rows, operator: Operator) -> None:
        self.task, self.rows, self.ranks, self.operator = task, rows, rows.ranks, operator

    def residual(self, model: Tensor, multipliers: Tensor) -> float:
        self.gradient = self.ranks.sum(self.operator.adjoint(multipliers)).neg_()
        self.gradient[:, :-1] += model[:, :-1]
        return float(self.gradient.norm() / model[:, :-1].norm().clamp_min(1e-30))

    def _along(self, model: Tensor, change: Tensor) -> Direction:
        weight = change[:, :-1]
        slope, curvature = (model[:, :-1] * weight).sum(), weight.square().sum()
        return Direction(change, self.operator.margins(change), slope, curvature)


class NewtonSystem(_PrimalSystem):
    """Equation (29) of Wang et al. in float64, for w and b together."""

    newton = True

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        index = (z > 0).nonzero()[:, 0]
        active = self.task.constraints.subset(index)

        def read(slots: Tensor) -> Tensor:
            return self.rows.block(active.rows[slots], torch.float64)

        matrix = hessian(read, active, self.task.stiffness[index], self.ranks)
        change = solve_factored(cholesky(matrix), self.gradient.view(-1, 1))
        return self._along(model, change.view_as(model).neg())


class GradientSystem(_PrimalSystem):
    """Conjugate gradient, at two products with the working set's rows for each step."""

    newton = False

    def __init__(self, task: Subproblem, rows: Rows, operator: Operator) -> None:
        super().__init__(task, rows, operator)
        self.conjugator = Conjugator(task, rows.spectrum)

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        return self._along(model, self.conjugator(self.gradient, self.gradient))
