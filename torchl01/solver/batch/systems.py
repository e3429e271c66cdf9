"""The linear algebra of a batched step: products with the constraints, and one factorisation.

A model is (problems, size), and ends in its intercepts. With A for the constraints' matrix, a step
solves (I + AᵀDA)·change = descent, where D holds each constraint's curvature and I spares the
intercepts.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchl01.linalg.factor import solve_factored
from torchl01.solver.batch.codes import spread


class System(Protocol):
    """The constraints of a batch. Per-constraint tensors are (problems, constraints)."""

    def zero_model(self) -> Tensor:
        """The model with w = 0 and b = 0."""

    def margins(self, model: Tensor) -> Tensor:
        """Each constraint's margin."""

    def inners(self, models: Tensor, other: Tensor) -> Tensor:
        """(problems, count, 1): <w, w'> between (problems, count, size) models and another."""

    def descent(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """The negative gradient as a model: Σ_j a_j·code_j·[φ(x_j) 1] - [w 0]."""

    def factorise(self, curvature: Tensor, damping: Tensor) -> Any:
        """Prepare to solve with this D. `damping`, (problems, 1), is the intercepts' curvature."""

    def solve(self, factor: Any, descent: Tensor) -> Tensor:
        """The Newton step, given what `factorise` returned."""


def squared_norms(system: System, model: Tensor) -> Tensor:
    """Return each problem's ‖w‖², as (problems, 1)."""
    return system.inners(model[:, None], model)[:, 0]


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Return each problem's row vector times its matrix."""
    return torch.bmm(vectors[:, None], matrices)[:, 0]


def _cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors. One problem's failure raises nothing, and needs no wait."""
    return torch.linalg.cholesky_ex(matrices.mT, upper=True).L.mT


def _divide(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with a `_cholesky` factor. Where that failed, the numbers mean nothing."""
    return solve_factored(factor, right[..., None])[..., 0]


class FeatureSide(NamedTuple):
    """For fewer weights than constraints. A model is w, column by score column, and then b."""

    matrix: Tensor
    """(problems, size, constraints): Aᵀ"""
    is_weight: Tensor
    """(problems, size): 1 for a weight, and 0 for an intercept."""

    @classmethod
    def of(cls, rows: Tensor, codes: Tensor) -> "FeatureSide":
        """Build it from (problems or 1, rows, columns) features and `make_codes`."""
        by_column = codes.permute(0, 3, 1, 2)
        weights = by_column[:, :, None] * rows.mT[:, None, :, None]
        matrix = torch.cat([weights.flatten(1, 2), by_column], 1).flatten(2).contiguous()
        places = torch.arange(matrix.shape[1], device=matrix.device)
        is_weight = places < matrix.shape[1] - codes.shape[3]
        return cls(matrix, is_weight.to(matrix.dtype).expand(len(matrix), -1))

    @staticmethod
    def cost(constraints: int, size: int) -> float:
        """Estimate the float32 multiply-adds of a step: the Hessian, its factor, and the masks."""
        return constraints * size**2 + size**3 / 3 + 100 * constraints

    def only(self, constraints: Tensor) -> "FeatureSide":
        """Return the system of some (problems, count) constraints."""
        index = constraints[:, None].expand(-1, self.matrix.shape[1], -1)
        return FeatureSide(self.matrix.gather(2, index), self.is_weight)

    def zero_model(self) -> Tensor:
        return self.is_weight.new_zeros(self.is_weight.shape)

    def margins(self, model: Tensor) -> Tensor:
        return _times(model, self.matrix)

    def inners(self, models: Tensor, other: Tensor) -> Tensor:
        return torch.bmm(models, (other * self.is_weight)[..., None])

    def descent(self, model: Tensor, multipliers: Tensor) -> Tensor:
        return _times(multipliers, self.matrix.mT).addcmul(model, self.is_weight, value=-1)

    def factorise(self, curvature: Tensor, damping: Tensor) -> Tensor:
        hessian = (self.matrix * curvature[:, None]) @ self.matrix.mT
        # Raising the diagonal past its rounding keeps equal columns from failing the factorisation.
        rounding = 100 * torch.finfo(hessian.dtype).eps
        own = torch.lerp(damping, self.is_weight, self.is_weight)
        hessian.diagonal(dim1=1, dim2=2).mul_(1 + rounding).add_(own)
        return _cholesky(hessian)

    def solve(self, factor: Tensor, descent: Tensor) -> Tensor:
        return _divide(factor, descent)

    def weight(self, model: Tensor, codes: Tensor, rows: Tensor) -> Tensor:
        """Return the (problems, width, columns) w."""
        return model[:, : -codes.shape[3]].unflatten(1, (codes.shape[3], -1))


class GramSide(NamedTuple):
    """For few constraints, and for kernels. It is (30) of Wang et al.

    With Q the constraints' Gram matrix and w = Σ_j α_j·code_j·φ(x_j), a model is [α, Qα, b].
    """

    gram: Tensor
    """(problems, constraints, constraints): Q"""
    codes: Tensor
    """(problems, constraints, width): E"""

    @classmethod
    def of(cls, kernel: Tensor, codes: Tensor) -> "GramSide":
        """Build it from (problems or 1, rows, rows) inner products and `make_codes`."""
        count, rivals, rows, _ = codes.shape
        flat = codes.flatten(1, 2)
        overlaps = (flat @ flat.mT).view(count, rivals, rows, rivals, rows)
        gram = overlaps.mul_(kernel[:, None, :, None]).view(count, rivals * rows, rivals * rows)
        return cls(gram, flat)

    @staticmethod
    def cost(constraints: int) -> float:
        """Estimate a step's cost in float32 multiply-adds: a float64 factor, and its traffic."""
        return constraints**3 + 100 * constraints**2

    def _parts(self, model: Tensor) -> tuple[Tensor, ...]:
        _, count, width = self.codes.shape
        return model.split([count, count, width], -1)

    def _model(self, coefficients: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([coefficients, _times(coefficients, self.gram), bias], 1)

    def zero_model(self) -> Tensor:
        problems, count, width = self.codes.shape
        return self.codes.new_zeros(problems, 2 * count + width)

    def margins(self, model: Tensor) -> Tensor:
        _, images, bias = self._parts(model)
        return torch.baddbmm(images[:, None], bias[:, None], self.codes.mT)[:, 0]

    def inners(self, models: Tensor, other: Tensor) -> Tensor:
        return torch.bmm(self._parts(models)[0], self._parts(other)[1][..., None])

    def descent(self, model: Tensor, multipliers: Tensor) -> Tensor:
        return self._model(multipliers - self._parts(model)[0], _times(multipliers, self.codes))

    def factorise(self, curvature: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """Factorise Q + EEᵀ/damping + 1/D, in which a masked constraint's unknown stays at 0."""
        matrix = torch.baddbmm(self.gram, self.codes / damping[..., None], self.codes.mT)
        matrix.diagonal(dim1=1, dim2=2).add_(curvature.clamp_min(1e-30).reciprocal())
        return _cholesky(matrix), damping

    def solve(self, factor: tuple[Tensor, Tensor], descent: Tensor) -> Tensor:
        # By Woodbury's identity, with the intercepts as features of squared length 1 / damping.
        (lower, damping), (coefficients, images, bias) = factor, self._parts(descent)
        right = torch.baddbmm(images[:, None], (bias / damping)[:, None], self.codes.mT)[:, 0]
        reaction = _divide(lower, right)
        return self._model(coefficients - reaction, (bias - _times(reaction, self.codes)) / damping)

    def coefficients(self, model: Tensor, codes: Tensor) -> Tensor:
        """Return the (problems, width, rows) coefficients c, for which w = Σ_i c_i·φ(x_i)."""
        return spread(self._parts(model)[0], codes).mT

    def weight(self, model: Tensor, codes: Tensor, rows: Tensor) -> Tensor:
        """Return the (problems, width, columns) w, for a linear kernel of these rows."""
        return self.coefficients(model, codes) @ rows


def step_costs(rows: int, columns: int | None, classes: int) -> tuple[float, float]:
    """Return a step's cost on the feature side and on the Gram side. A kernel has no columns."""
    constraints = rows * (classes - 1)
    if columns is None:
        return torch.inf, GramSide.cost(constraints)
    return FeatureSide.cost(constraints, (classes - 1) * (columns + 1)), GramSide.cost(constraints)
