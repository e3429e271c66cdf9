"""The kernel feature map of shared rows: a model holds [c b], for f = Σ_l d_l·K_l·c + b."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import project
from torchl01.solver.kernel.matrix import KernelMatrix
from torchl01.solver.kernel.operator import KernelOperator
from torchl01.solver.linear.operator import shared_scores
from torchl01.solver.margins import Constraints
from torchl01.solver.problems import FeatureMap

_FIRST_ROWS = 1000
"""The first working sets would hold every row, and a block's cost is their square."""
_BLOCK_ROOM = 1.5
"""A block is kept while it has at most this multiple of the rows that are needed."""


class Block(NamedTuple):
    """The values of each kernel among some ascending rows."""

    rows: Tensor
    parts: list[Tensor]

    def covers(self, rows: Tensor) -> bool:
        return bool(torch.isin(rows, self.rows).all())


def support(model: Tensor) -> Tensor:
    """Return the rows on which any of the models has a coefficient."""
    return model[..., :-1].flatten(0, 1).any(0).nonzero()[:, 0]


class KernelMap(FeatureMap):
    """The map of kernels, divided by `scale`² so that the widest has unit spread."""

    def __init__(self, matrices: list[KernelMatrix], budget: int, kernel: Any) -> None:
        self.matrices, self.budget, self.kernel = matrices, budget, kernel
        self.size, self.dtype = matrices[0].size, matrices[0].dtype
        self.scale = math.sqrt(max(matrix.spread() for matrix in matrices)) or 1.0
        self.mixture = matrices[0].slots.new_full(
            (len(matrices),), 1 / len(matrices), dtype=torch.float64
        )
        self.block: Block | None = None
        """That of the last working set."""
        # Several kernels need a further block, for their mixture.
        blocks = 1 if len(matrices) == 1 else len(matrices) + 1
        self._entry_bytes = blocks * self.dtype.itemsize
        self._largest_block = math.isqrt(budget // self._entry_bytes)
        self.max_rows = self._largest_block // 2
        self.first_rows = min(_FIRST_ROWS, self.max_rows)
        self._require_room(min(self.size, 100))

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        return model[..., :-1] / self.scale**2, model[..., -1]

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([weight.double() * self.scale**2, bias.double()[..., None]], -1)

    def by_kernel(self, model: Tensor, rows: Tensor | slice, index: int, exact: bool) -> Tensor:
        """Return the (problems, rows, width) scores under one kernel, without intercepts."""
        dtype, block, flat = torch.float64 if exact else self.dtype, self.block, model.flatten(0, 1)
        whole = block is not None and len(block.rows) == self.size
        if block is not None and whole and block.parts[0].dtype in (dtype, torch.float64):
            part = block.parts[index]
            scores = project(part, flat[:, :-1].to(part.dtype))[rows]
        else:
            basis = support(model)
            coefficients = (flat[:, basis].T / self.scale**2).to(dtype).contiguous()
            scores = self.matrices[index].product(rows, basis, coefficients)
        return shared_scores(scores.to(dtype), len(model))

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        scores = model[:, None, :, -1].to(torch.float64 if exact else self.dtype)
        for index, share in enumerate(self._shares()):
            if share:
                scores = scores + share * self.by_kernel(model, rows, index, exact)
        return scores

    def _shares(self) -> list[float]:
        return self.mixture.tolist() if len(self.matrices) > 1 else [1.0]

    def combination(self, constraints: Constraints, multipliers: Tensor, *, exact: bool) -> Tensor:
        return KernelOperator.combination(constraints, multipliers, self.size)

    def norms_by_kernel(self, model: Tensor) -> Tensor:
        """Return cᵀK_l·c for each kernel l and row of the model, as (problems, width, kernels)."""
        rows, block = support(model), self.block
        if block is not None and block.covers(rows):
            coefficients = model[..., block.rows]
            values = [coefficients.to(part.dtype) @ part for part in block.parts]
        else:
            coefficients = model[..., rows]
            values = [self.by_kernel(model, rows, i, True).mT for i in range(len(self.matrices))]
        return torch.stack([(coefficients * each).sum(2) for each in values], 2)

    def squared_norms(self, model: Tensor) -> Tensor:
        return self.norms_by_kernel(model) @ self.mixture

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the kernel's values between two lists of rows."""
        parts = [matrix.evaluate(left, right, dtype) for matrix in self.matrices]
        return self.mixed(parts) / self.scale**2

    def mixed(self, parts: list[Tensor]) -> Tensor:
        """Return the mixture of a matrix for each kernel."""
        if len(parts) == 1:
            return parts[0]
        total = torch.zeros_like(parts[0])
        for share, part in zip(self._shares(), parts, strict=True):
            if share:
                total.add_(part, alpha=share)
        return total

    def _require_room(self, rows: int) -> None:
        """Raise if a block of so many rows would exceed the memory budget."""
        if rows > self._largest_block:
            raise MemoryError(
                f"a working set of {rows} rows does not fit in the memory budget: raise memory_mb "
                f"to {math.ceil(2 * self._entry_bytes * rows**2 / 2**20)}, fit on fewer rows, "
                "widen the kernel or lower C"
            )

    def operator(
        self, constraints: Constraints, model: Tensor, dtype: torch.dtype
    ) -> KernelOperator:
        """Return the operator on a block of the working set's rows and the model's."""
        rows, block = torch.cat([constraints.rows, support(model)]).unique(), self.block
        self._require_room(len(rows))
        max_rows = _BLOCK_ROOM * len(rows)
        suits = block is not None and block.parts[0].dtype == dtype and len(block.rows) <= max_rows
        if block is None or not (suits and block.covers(rows)):
            self.block = block = None
            if self.size <= min(max_rows, self._largest_block / math.sqrt(2)):
                rows = torch.arange(self.size, device=rows.device)
            parts = [matrix.block(rows, dtype).div_(self.scale**2) for matrix in self.matrices]
            self.block = block = Block(rows, parts)
        return KernelOperator(
            self.mixed(block.parts)[None],
            block.rows,
            constraints,
            self.size,
            crowded=len(rows) > self.max_rows,
        )
