"""Descent directions on the feature side: conjugate gradient, or Newton by Cholesky."""

import torch
from torch import Tensor

from torchl01.linalg.factor import cholesky, solve_factored
from torchl01.linalg.products import scatter_sum
from torchl01.solver.linear.hessian import hessian
from torchl01.solver.linear.rows import Rows
from torchl01.solver.problem import Direction, Operator, Subproblem

_LAPLACIAN_CLASSES = 128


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
        matrix = hessian(self.rows, self.task.constraints.subset(index), self.task.stiffness[index])
        change = solve_factored(cholesky(matrix), self.gradient.view(-1, 1))
        return self._along(model, change.view_as(model).neg())


class GradientSystem(_PrimalSystem):
    """Nonlinear conjugate gradient for all classes at once.

    The Hessian is I + Σ_j stiffness_j·(code_j·code_jᵀ) ⊗ (x_j·x_jᵀ). The preconditioner replaces
    each x_j·x_jᵀ by the covariance, whose one eigendecomposition then serves every working set.
    """

    newton = False

    def __init__(self, task: Subproblem, rows: Rows, operator: Operator) -> None:
        super().__init__(task, rows, operator)
        values, self.vectors, tail = rows.spectrum
        load, self.rotation = self._class_loads(task.stiffness * torch.where(task.z > 0, 1.0, 0.1))
        load = load.to(values)[:, None]
        self.tail = 1 / (1 + load * tail)
        self.leading = 1 / (1 + load * values) - self.tail
        self.intercept = torch.where(load > 1e-6 * load.max(), 1 / load, 0.0)
        self.last: tuple[Tensor, Tensor, Tensor] | None = None

    def _class_loads(self, stiffness: Tensor) -> tuple[Tensor, Tensor | None]:
        """Eigenvalues and eigenvectors of Σ_j stiffness_j·code_j·code_jᵀ, or just its diagonal."""
        width, columns = self.task.constraints.width, self.task.constraints.columns
        if not 1 < width <= _LAPLACIAN_CLASSES:
            terms = stiffness.repeat_interleave(columns.shape[1])
            return self.ranks.sum(scatter_sum(columns.flatten(), terms, width)), None
        links = scatter_sum(columns[:, 0] * width + columns[:, 1], stiffness, width * width)
        links = self.ranks.sum(links).view(width, width)
        links = links + links.T
        load, rotation = torch.linalg.eigh(torch.diag(links.sum(1)) - links)
        return load.clamp_min(0), rotation.to(self.vectors)

    def _precondition(self, gradient: Tensor) -> Tensor:
        turned = gradient.to(self.vectors)
        turned = turned if self.rotation is None else self.rotation.T @ turned
        weight = turned[:, :-1]
        leading = weight @ self.vectors.T * self.leading
        weight = torch.addmm(weight * self.tail, leading, self.vectors)
        turned = torch.cat([weight, turned[:, -1:] * self.intercept], 1)
        return (turned if self.rotation is None else self.rotation @ turned).double()

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        scaled = self._precondition(self.gradient)
        energy = (scaled * self.gradient).sum()
        change = -scaled
        if self.last is not None:
            gradient, last_energy, last_change = self.last
            beta = (energy - (scaled * gradient).sum()) / last_energy.clamp_min(1e-300)
            change.addcmul_(beta.clamp_min(0), last_change)
        self.last = (self.gradient, energy, change)
        return self._along(model, change)
