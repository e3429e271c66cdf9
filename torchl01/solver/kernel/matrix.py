"""A kernel matrix that is never formed: its columns are computed when asked for, and cached."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.moments import kernel_spread, working_dtype
from torchl01.linalg.products import chunks, combine

Evaluate = Callable[[Tensor | slice, Tensor, torch.dtype], Tensor]
"""The kernel's values between two sets of training rows."""

_PROBE_ROWS = 256
"""The rows on which a kernel is checked and measured."""


class KernelMatrix:
    """The training rows' kernel values. At most `budget` bytes of whole columns are kept."""

    def __init__(self, evaluate: Evaluate, x: Tensor, budget: int) -> None:
        self.evaluate, self.dtype = evaluate, working_dtype(x)
        self.size, self.cost = x.shape
        self.room = min(self.size, budget // (self.size * self.dtype.itemsize))
        self.columns = x.new_empty(self.room, self.size, dtype=self.dtype)
        self.slots = x.new_full((self.size,), -1, dtype=torch.long)

    def spread(self) -> float:
        """The mean of ‖φ(x) - mean φ‖² on a sample. Refuses a kernel that is no inner product."""
        rows = torch.linspace(
            0, self.size - 1, min(self.size, _PROBE_ROWS), device=self.slots.device
        )
        rows = rows.round().long().clamp_max(self.size - 1)
        block = self.evaluate(rows, rows, torch.float64)
        if not block.isfinite().all():
            raise ValueError("the kernel gives NaN or inf on these features")
        noise = 1e-5 * float(block.abs().max())
        if (block - block.T).abs().max() > 100 * noise:
            raise ValueError("the kernel is not symmetric: k(x, x') differs from k(x', x)")
        centred = block - block.mean(0) - block.mean(1, keepdim=True) + block.mean()
        lowest = float(torch.linalg.eigvalsh(centred)[0])
        if lowest < -noise * len(rows) ** 0.5:
            raise ValueError(
                f"the kernel is indefinite (eigenvalue {lowest:.2g} on {len(rows)} training rows), "
                "so ‖w‖² has no lower bound: use a positive semidefinite kernel"
            )
        return kernel_spread(block)

    def _cache(self, rows: Tensor) -> Tensor:
        """The slots of these distinct rows' columns, evicting others if they need the room."""
        missing = rows[self.slots[rows] < 0]
        if len(missing):
            if len(missing) + int((self.slots >= 0).sum()) > self.room:
                wanted = self.slots[rows]
                self.slots.fill_(-1)[rows] = wanted
            free = self.slots.new_ones(self.room, dtype=torch.bool)
            free[self.slots[self.slots >= 0]] = False
            places = free.nonzero()[: len(missing), 0]
            for part in chunks(len(missing), 1, 1024):
                for span in chunks(self.size, max(part.stop - part.start, self.cost)):
                    values = self.evaluate(span, missing[part], self.dtype)
                    self.columns[:, span].index_copy_(0, places[part], values.T)
            self.slots[missing] = places
        return self.slots[rows]

    def _worth_caching(self, dtype: torch.dtype) -> bool:
        """Whether a part of a column is better looked up than computed."""
        return dtype == self.dtype and self.room == self.size and self.cost >= 64

    def block(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        """The square block of some distinct rows."""
        block = self.columns.new_empty(len(rows), len(rows), dtype=dtype)
        slots = self._cache(rows) if self._worth_caching(dtype) else None
        for part in chunks(len(rows), self.size if slots is not None else len(rows), 1 << 22):
            if slots is None:
                block[part] = self.evaluate(rows[part], rows, dtype)
            else:
                columns = self.columns.index_select(0, slots[part])
                torch.gather(columns, 1, rows.expand(len(columns), -1), out=block[part])
        return block

    def product(self, rows: Tensor | slice, basis: Tensor, coefficients: Tensor) -> Tensor:
        """K[rows, basis] @ coefficients, in the coefficients' dtype."""
        dtype = coefficients.dtype
        whole = isinstance(rows, slice)
        index = torch.arange(self.size, device=basis.device)[rows]
        product = coefficients.new_zeros(len(index), coefficients.shape[1])
        if self._worth_caching(dtype) or (
            whole and dtype == self.dtype and len(basis) <= self.room
        ):
            slots, span = self._cache(basis), rows if whole else slice(None)
            for part in chunks(len(basis), self.size, 1 << 23):
                columns = self.columns[:, span].index_select(0, slots[part])
                values = combine(columns, coefficients[part]).T
                product += values if whole else values[rows]
        elif len(basis):
            for part in chunks(len(index), max(len(basis), self.cost), 1 << 22):
                product[part] = self.evaluate(index[part], basis, dtype) @ coefficients
        return product
