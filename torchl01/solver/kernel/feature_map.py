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
from torchl01.solver.settings import SolverSettings


def support(*models: Tensor) -> Tensor:
    """Return the rows on which any of the models has a coefficient."""
    return torch.cat(models)[:, :-1].any(0).nonzero()[:, 0]


class KernelMap:
    """The `FeatureMap` of kernels, divided by `scale`² so that the widest has unit spread."""

    mixture: Any

    def __init__(self, matrices: list[KernelMatrix], budget: int, kernel: Any) -> None:
        self.matrices, self.budget, self.kernel = matrices, budget, kernel
        self.size, self.dtype = matrices[0].size, matrices[0].dtype
        self.scale = math.sqrt(max(matrix.spread() for matrix in matrices)) or 1.0
        self.mixture = matrices[0].slots.new_full(
            (len(matrices),), 1 / len(matrices), dtype=torch.float64
        )
        self.block: Block | None = None
        # Several kernels need a further block, for their mixture.
        blocks = 1 if len(matrices) == 1 else len(matrices) + 1
        self._block_bytes = blocks * self.dtype.itemsize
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

    def class_means(self, labels: Tensor, sizes: Tensor, settings: SolverSettings) -> Tensor:
        """Return the mean of only each class's first rows, so that the model stays sparse."""
        order = labels.argsort(stable=True)
        rank = order.argsort() - (sizes.cumsum(0) - sizes)[labels]
        count = min(max(self._largest_block // (4 * len(sizes)), 1), settings.kernel.rows_per_mean)
        rows = (rank < count).nonzero()[:, 0]
        model = labels.new_zeros(len(sizes), self.size + 1, dtype=torch.float64)
        model[labels[rows], rows] = 1 / sizes.clamp_max(count)[labels[rows]].double()
        return model

    def _by_kernel(
        self, model: Tensor, rows: Tensor | slice, dtype: torch.dtype, index: int
    ) -> Tensor:
        """Return the (rows, width) scores under kernel `index` alone, without intercepts."""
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

    def capacity(self, width: int, iteration: int, settings: SolverSettings) -> int:
        """The first steps, whose working set is every row, run on a sample that then grows fast."""
        rows = settings.kernel.first_rows * settings.kernel.row_growth ** min(iteration, 50)
        if self.size > self._largest_block:
            rows = min(rows, self._largest_block / 2)
        return int(rows * min(width, settings.kernel.rivals_per_row))

    def _require_room(self, rows: int) -> None:
        """Raise if a block of so many rows would exceed the memory budget."""
        if rows > math.sqrt(2) * self._largest_block:
            needed = math.ceil(2 * self._block_bytes * rows**2 / 2**20)
            raise MemoryError(
                f"a working set of {rows} rows does not fit in the memory budget: raise "
                f"memory_mb to {needed}, fit on fewer rows, widen the kernel or lower C"
            )

    def _expected_rows(self, working: WorkingSet) -> int:
        """Predict the rows of the last working set from a sample's, or return 0 if they are few.

        If most of a sample is still working once the band is narrow, so would most rows be.
        """
        if working.rules.full_solve or working.rules.band > 1 or not working.expected_count:
            return 0
        active = working.constraints.subset(working.expected_active.nonzero()[:, 0])
        rows = int(
            working.stiffness[working.expected_active].mean() / working.sigma * len(active.rows)
        )
        return min(rows, self.size) if rows > self.size / 2 else 0

    def operator(self, working: WorkingSet) -> KernelOperator:
        """Return the operator, on a block of the working set's rows and the model's.

        The last block is reused while it covers them.
        """
        rows = torch.cat([working.constraints.rows, support(working.model)]).unique()
        settings = working.settings.kernel
        small = len(rows) <= settings.float64_rows
        dtype = torch.float64 if working.rules.exact or small else self.dtype
        max_rows = max(settings.block_room * len(rows), settings.float64_rows)
        self._require_room(len(rows))
        self._require_room(self._expected_rows(working))
        block = self.block
        if (
            block is None
            or block.dtype != dtype
            or len(block.rows) > max_rows
            or not block.covers(rows)
        ):
            self.block = block = None
            if self.size <= min(max_rows, self._largest_block):
                rows = torch.arange(self.size, device=rows.device)
            parts = [matrix.block(rows, dtype).div_(self.scale**2) for matrix in self.matrices]
            self.block = block = Block(rows, parts, settings)
        return KernelOperator(block.mix(self.mixture), working.constraints, self.size)

    def minimise(self, working: WorkingSet) -> Descent:
        """Solve by gradient steps if the working set is large, and otherwise on the Gram side.

        Gradient steps leave coefficients on rows that are no longer working. A Gram-side step
        clears them.
        """
        operator = self.operator(working)
        block, settings = operator.block, working.settings.kernel
        max_rows = min(
            self._largest_block, settings.max_stale_ratio * len(working.constraints.rows)
        )
        # Under a ridge, gradient steps find the first multipliers, and Gram steps then refine them.
        exactly = working.rules.full_solve and (
            not working.rules.soft or bool(working.scaled_duals.any())
        )
        if exactly or working.expected_count <= settings.max_direct or len(block.rows) > max_rows:
            return descend(Gram(working, operator, block.dtype, pivots=True))
        return descend(
            KernelGradient(
                working, operator, spectrum=block.spectrum, rows=block.rows, scores=block.scores
            )
        )
