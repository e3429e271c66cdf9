"""The feature maps of small problems that each have their own rows, or their own kernel matrix.

Each problem's rows are centred on a typical one and scaled to about 1, in float64. Medians choose
both, so that a far row sets neither.
"""

import copy

import torch
from torch import Tensor

from torchl01.linalg.moments import median_along
from torchl01.solver.kernel.assembly import PRECOMPUTED
from torchl01.solver.kernel.operator import KernelOperator
from torchl01.solver.linear.operator import OwnRows
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Operator
from torchl01.solver.problems import FeatureMap

_MAX_FLOAT32_ENTRY = 30
"""At unit scale. Beside a row with a larger one, a float32 Hessian shows little of the others."""


class _Stacked(FeatureMap):
    dtype = torch.float64

    def take(self, problems: Tensor) -> FeatureMap:
        some = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(some, name, value.index_select(0, problems))
        return some


def _typical_row(x: Tensor, squared_norms: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Return the place of the row of median length, as (problems, 1), and that row."""
    place = median_along(squared_norms.where(counted, torch.nan), 1).indices[:, None]
    return place, x.gather(1, place[..., None].expand(-1, -1, x.shape[2]))


def _scale_of(squared_distances: Tensor, counted: Tensor) -> Tensor:
    """Return the (problems, 1) spread, from the rows' squared distances to a typical one."""
    usable = counted & (squared_distances > 0)
    spread = median_along(squared_distances.where(usable, torch.nan), 1).values / 2
    return spread.where(spread > 0, 1).sqrt()[:, None]


class StackedRows(_Stacked):
    """The map of (problems, rows, columns) features, of which the rows in a mask count.

    Rows that are fewer than their columns are held in an orthonormal basis of their span.
    """

    def __init__(self, x: Tensor, counted: Tensor) -> None:
        self.first_rows = self.max_rows = x.shape[1]
        x = x.to(torch.float64, copy=True)
        _, self.centre = _typical_row(x, torch.linalg.vector_norm(x, dim=2), counted)
        x.sub_(self.centre).mul_(counted[..., None])
        self.scale = _scale_of(torch.linalg.vector_norm(x, dim=2).square(), counted)
        self.basis = None
        if x.shape[1] < x.shape[2]:
            self.basis, triangle = torch.linalg.qr(x.mT)
            x = triangle.mT
        self.size = self.row_entries = x.shape[2]
        self.block = torch.nn.functional.pad(
            x.div_(self.scale[..., None]).mT, (0, 0, 0, 1), value=1.0
        ).contiguous()
        self.rough_block = self.block.float()
        self.has_far_rows = bool(
            torch.stack(self.rough_block.aminmax()).abs().max() > _MAX_FLOAT32_ENTRY
        )

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        weight = model[..., :-1] / self.scale[..., None]
        weight = weight if self.basis is None else weight @ self.basis.mT
        return weight, model[..., -1] - (weight @ self.centre.mT)[..., 0]

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        weight = weight.double()
        bias = bias.double()[..., None] + weight @ self.centre.mT
        weight = weight if self.basis is None else weight @ self.basis
        return torch.cat([weight * self.scale[..., None], bias], 2)

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        return (
            model @ self.block[..., rows] if exact else model.float() @ self.rough_block[..., rows]
        ).mT

    def combination(self, constraints: Constraints, multipliers: Tensor, *, exact: bool) -> Tensor:
        return self.operator(constraints, multipliers, torch.float64).adjoint(multipliers)

    def operator(self, constraints: Constraints, model: Tensor, dtype: torch.dtype) -> Operator:
        block = self.block if dtype == torch.float64 else self.rough_block
        if len(constraints.rows) < block.shape[2]:
            block = block[..., constraints.rows]
        return OwnRows(block.mT, constraints)


class StackedKernels(_Stacked):
    """The map of (problems, rows, rows) kernel matrices. A model holds [c b]."""

    kernel = PRECOMPUTED

    def __init__(self, matrices: Tensor, counted: Tensor) -> None:
        self.size = self.first_rows = self.max_rows = matrices.shape[1]
        matrices = matrices.double()
        own = matrices.diagonal(dim1=1, dim2=2)
        place, typical = _typical_row(matrices, own, counted)
        self.scale = _scale_of(own - 2 * typical[:, 0] + own.gather(1, place), counted)
        pairs = counted[:, None] & counted[..., None]
        matrices = matrices.where(pairs, 0) / self.scale[..., None] ** 2

        # The intercept is free, so only the inner products about a centre must be definite.
        typical = matrices.gather(1, place[..., None].expand(-1, -1, self.size))
        centred = (matrices - typical - typical.mT + typical.gather(2, place[:, None])) * pairs
        noise = 1e-5 * matrices.abs().amax((1, 2)) + 1e-30
        centred.diagonal(dim1=1, dim2=2).add_(noise[:, None] * self.size**0.5)
        symmetric = (matrices - matrices.mT).abs().amax((1, 2)) <= 100 * noise
        factors, failures = torch.linalg.cholesky_ex(centred)
        self.definite = symmetric & (failures == 0) & factors.isfinite().flatten(1).all(1)
        """(problems,): which matrices are kernels. Any other has no optimum, and is left as 0."""
        self.matrices = matrices * self.definite[:, None, None]

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        return model[..., :-1] / self.scale[..., None] ** 2, model[..., -1]

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([weight * self.scale[..., None] ** 2, bias[..., None]], 2)

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        return torch.baddbmm(model[..., -1:], model[..., :-1], self.matrices[:, rows].mT).mT

    def combination(self, constraints: Constraints, multipliers: Tensor, *, exact: bool) -> Tensor:
        return KernelOperator.combination(constraints, multipliers, self.size)

    def squared_norms(self, model: Tensor) -> Tensor:
        return ((model[..., :-1] @ self.matrices) * model[..., :-1]).sum(2)

    def operator(self, constraints: Constraints, model: Tensor, dtype: torch.dtype) -> Operator:
        everyone = torch.arange(self.size, device=model.device)
        return KernelOperator(self.matrices, everyone, constraints, self.size)
