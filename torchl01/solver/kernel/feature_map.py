"""The kernel feature map: a model's rows are [c b], for f = Σ_l d_l·K_l·c + b."""

import math
from typing import Any

import torch
from torch import Tensor

from torchl01.solver.kernel.block import Block, KernelOperator
from torchl01.solver.kernel.matrix import KernelMatrix
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Principal, WorkingSet
from torchl01.solver.methods.descent import Descent, descend
from torchl01.solver.methods.gram import Gram
from torchl01.solver.methods.kernel_gradient import KernelGradient

_SMALL = 700
"""A block of up to this many rows is float64."""
_LARGEST_DIRECT = 1_100
_ROOMY, _CROWDED = 1.5, 5
"""A block may have this many times the rows that it needs, and the model the working set's."""
_FIRST_ROWS, _ROW_GROWTH, _RIVALS_A_ROW = 1000, 1.6, 4
_ROWS_A_MEAN = 20


def support(*models: Tensor) -> Tensor:
    return torch.cat(models)[:, :-1].any(0).nonzero()[:, 0]


class KernelMap:
    """Kernels divided by `scale`², so that the widest φ(x) has unit spread."""

    mixture: Any

    def __init__(self, matrices: list[KernelMatrix], budget: int, kernel: Any) -> None:
        self.matrices, self.budget, self.kernel = matrices, budget, kernel
        self.size, self.dtype = matrices[0].size, matrices[0].dtype
        self.scale = math.sqrt(max(matrix.spread() for matrix in matrices)) or 1.0
        self.mixture = matrices[0].slots.new_full(
            (len(matrices),), 1 / len(matrices), dtype=torch.float64
        )
        self.block: Block | None = None
        self._block_bytes = (len(matrices) + (len(matrices) > 1)) * self.dtype.itemsize
        self._largest_block = math.isqrt(budget // (2 * self._block_bytes))
        self._require_room(min(self.size, 100))

    @property
    def principal(self) -> Principal | None:
        block = self.block
        return None if block is None or block.components is None else block.principal

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        return model[:, :-1] / self.scale**2, model[:, -1]

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([weight.double() * self.scale**2, bias.double()[:, None]], 1)

    def class_means(self, labels: Tensor, sizes: Tensor) -> Tensor:
        """Of each class's first rows only, so that the model stays sparse."""
        order = labels.argsort(stable=True)
        rank = order.argsort() - (sizes.cumsum(0) - sizes)[labels]
        count = min(max(self._largest_block // (4 * len(sizes)), 1), _ROWS_A_MEAN)
        rows = (rank < count).nonzero()[:, 0]
        model = labels.new_zeros(len(sizes), self.size + 1, dtype=torch.float64)
        model[labels[rows], rows] = 1 / sizes.clamp_max(count)[labels[rows]].double()
        return model

    def _by_kernel(
        self, model: Tensor, rows: Tensor | slice, dtype: torch.dtype, index: int
    ) -> Tensor:
        basis = support(model)
        coefficients = (model[:, basis].T / self.scale**2).to(dtype).contiguous()
        return self.matrices[index].product(rows, basis, coefficients)

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        dtype = torch.float64 if exact else self.dtype
        scores, block = model[:, -1].to(dtype), self.block
        if (
            block is not None
            and len(block.rows) == self.size
            and block.dtype in (dtype, torch.float64)
        ):
            return (block.mix(self.mixture).scores(model)[rows] + scores).to(dtype)
        for index, share in enumerate(self.mixture.tolist()):
            if share:
                scores = scores + share * self._by_kernel(model, rows, dtype, index)
        return scores

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        rows, block = support(left, right), self.block
        if block is not None and block.covers(rows):
            return (left[:, block.rows].T * block.mix(self.mixture).scores(right)).sum()
        return (left[:, rows].T * (self.scores(right, rows, exact=True) - right[:, -1])).sum()

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        if self.block is None or not self.block.covers(torch.cat([left, right])):
            # A remembered factor can hold rows that have since left the block.
            shares = (self.mixture / self.scale**2).tolist()
            parts = [matrix.evaluate(left, right, dtype) for matrix in self.matrices]
            return torch.stack([s * part for s, part in zip(shares, parts, strict=True)]).sum(0)
        left, right = (torch.searchsorted(self.block.rows, rows) for rows in (left, right))
        strip = self.block.mixed.index_select(0, left)
        return strip.gather(1, right.expand(len(left), -1)).to(dtype)

    def stationarity(self, model: Tensor, working: Constraints, multipliers: Tensor) -> float:
        gap = model.clone()
        gap[:, working.rows] -= working.spread(multipliers).T
        squared = abs(float(self.inner(gap, gap)))
        return math.sqrt(squared / (abs(float(self.inner(model, model))) or 1.0))

    def capacity(self, width: int, iteration: int) -> int:
        """The first steps, whose working set is every row, run on a sample that then grows fast."""
        rows = _FIRST_ROWS * _ROW_GROWTH ** min(iteration, 50)
        if self.size > self._largest_block:
            rows = min(rows, self._largest_block / 2)
        return int(rows * min(width, _RIVALS_A_ROW))

    def _require_room(self, rows: int) -> None:
        if rows > math.sqrt(2) * self._largest_block:
            needed = math.ceil(2 * self._block_bytes * rows**2 / 2**20)
            raise MemoryError(
                f"a working set of {rows} rows does not fit in the memory budget: raise "
                f"memory_mb to {needed}, fit on fewer rows, widen the kernel or lower C"
            )

    def _expected_rows(self, working: WorkingSet) -> int:
        """If most of a sample is still working once the band is narrow, so would most rows be."""
        if working.rules.in_full or working.rules.band > 1 or not working.guessed:
            return 0
        active = working.constraints.subset(working.guess.nonzero()[:, 0])
        rows = int(working.stiffness[working.guess].mean() / working.sigma * len(active.rows))
        return min(rows, self.size) if rows > self.size / 2 else 0

    def operator(self, working: WorkingSet) -> KernelOperator:
        """On a block of the working set's rows and the model's, reused while it fits them."""
        rows = torch.cat([working.constraints.rows, support(working.model)]).unique()
        dtype = torch.float64 if working.rules.exact or len(rows) <= _SMALL else self.dtype
        self._require_room(len(rows))
        self._require_room(self._expected_rows(working))
        block = self.block
        if (
            block is None
            or block.dtype != dtype
            or len(block.rows) > max(_ROOMY * len(rows), _SMALL)
            or not block.covers(rows)
        ):
            self.block = block = None
            if self.size <= min(max(_ROOMY * len(rows), _SMALL), self._largest_block):
                rows = torch.arange(self.size, device=rows.device)
            parts = [matrix.block(rows, dtype).div_(self.scale**2) for matrix in self.matrices]
            self.block = block = Block(rows, parts)
        return KernelOperator(block.mix(self.mixture), working.constraints, self.size)

    def minimise(self, working: WorkingSet) -> Descent:
        """Gradient steps leave coefficients on rows no longer working; a Gram step clears them."""
        operator = self.operator(working)
        block = operator.block
        most = min(self._largest_block, _CROWDED * len(working.constraints.rows))
        # Under a ridge, gradient steps find the first multipliers, and Gram steps then refine them.
        exactly = working.rules.in_full and (not working.rules.soft or bool(working.shifts.any()))
        if exactly or working.guessed <= _LARGEST_DIRECT or len(block.rows) > most:
            return descend(Gram(working, operator, block.dtype, pivots=True))
        return descend(KernelGradient(working, operator, block.spectrum, block.rows, block.scores))
