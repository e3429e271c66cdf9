"""Sparse rows. They are plain tensors in CSR layout, so their products run on any device."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchl01.linalg.stored import StoredRows

_DENSE_ENTRIES = 1 << 22
"""Of the block that is made dense, in a product of two sparse matrices."""


class SparseRows(StoredRows):
    """Row i has `values[starts[i]:starts[i + 1]]` in those `columns`, which ascend."""

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, width: int) -> None:
        index = torch.int32 if len(values) < 2**31 else torch.int64
        self.starts, self.columns, self.values = starts.to(index), columns.to(index), values
        self.shape = torch.Size([len(starts) - 1, width])

    @classmethod
    def of_entries(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]
    ) -> "SparseRows":
        """Build it from entries in any order. Those in one place are added up."""
        places, repeats = (rows.long() * shape[1] + columns).unique(return_inverse=True)
        sums = values.new_zeros(len(places)).index_put_((repeats,), values, accumulate=True)
        firsts = torch.arange(shape[0] + 1, device=places.device) * shape[1]
        return cls(torch.searchsorted(places, firsts), places % shape[1], sums, shape[1])

    @classmethod
    def stacked(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        """Return the rows of several matrices of one width, one after another."""
        lengths = torch.cat([part.starts.diff() for part in parts])
        columns = torch.cat([part.columns for part in parts])
        values = torch.cat([part.values for part in parts])
        return cls(_starts_of(lengths), columns, values, parts[0].shape[1])

    def entry_rows(self) -> Tensor:
        """Return the row of each stored entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    def with_values(self, values: Tensor) -> "SparseRows":
        """Return the matrix that has other values in the same places, on their device."""
        starts, columns = self.starts.to(values.device), self.columns.to(values.device)
        return SparseRows(starts, columns, values, self.shape[1])

    def with_columns(self, mask: Tensor) -> "SparseRows":
        """Return the matrix of the columns in a mask."""
        stays, places = mask[self.columns], mask.cumsum(0) - 1
        starts, columns = _starts_of(stays)[self.starts], places[self.columns[stays]]
        return SparseRows(starts, columns, self.values[stays], int(mask.sum()))

    def __getitem__(self, rows: Any) -> "SparseRows":
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        rows = torch.arange(len(self), device=self.device)[rows]
        firsts = self.starts[rows]
        lengths = self.starts[rows + 1] - firsts
        starts = _starts_of(lengths)
        shifts = (firsts - starts[:-1]).repeat_interleave(lengths)
        entries = shifts.add_(torch.arange(len(shifts), device=self.device))
        return SparseRows(starts, self.columns[entries], self.values[entries], self.shape[1])

    def __mul__(self, by_column: Tensor) -> "SparseRows":
        return self.with_values(self.values * by_column.index_select(0, self.columns))

    def to(self, *args: Any, **kwargs: Any) -> "SparseRows":
        values = self.values.to(*args, **kwargs)
        return self if values is self.values else self.with_values(values)

    def to_dense(self) -> Tensor:
        return self.new_zeros(self.shape).index_put_((self.entry_rows(), self.columns), self.values)

    @cached_property
    def T(self) -> "SparseRows":
        """The transpose. It takes a sort, and is kept."""
        columns, order = self.columns.sort(stable=True)
        firsts = torch.arange(self.shape[1] + 1, dtype=columns.dtype, device=self.device)
        starts = torch.searchsorted(columns, firsts)
        return SparseRows(starts, self.entry_rows()[order], self.values[order], len(self))

    def __matmul__(self, right: "Tensor | SparseRows") -> Tensor:
        """Return the dense product with a vector or a matrix."""
        if isinstance(right, SparseRows):
            return self.inner_products(right.T)
        if right.ndim == 1:
            return (self @ right[:, None])[:, 0]
        if 0 in right.shape or not len(self.values):
            return right.new_zeros(len(self), right.shape[1])
        differentiated = right.requires_grad or self.values.requires_grad
        if right.dtype == torch.float64 and right.device.type == "cpu" and not differentiated:
            return self.to(right.dtype).to_csr() @ right.contiguous()  # Thrice as fast as a bag.
        return torch.nn.functional.embedding_bag(
            self.columns,
            right.contiguous(),
            self.starts,
            mode="sum",
            per_sample_weights=self.values.to(right.dtype),
            include_last_offset=True,
        )

    def to_csr(self) -> Tensor:
        """Return torch's own sparse tensor, which shares the memory."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                self.starts,
                self.columns,
                self.values,
                self.shape,
                device=self.device,
                check_invariants=False,
            )

    def __rmatmul__(self, left: Tensor) -> Tensor:
        return (self.T @ left.t()).t()

    def inner_products(self, other: "SparseRows") -> Tensor:
        """Return the dense matrix of each of these rows times each of the other's."""
        products = self.new_empty(len(self), len(other))
        step = max(_DENSE_ENTRIES // self.shape[1], 1)
        for first in range(0, len(other), step):
            some = other[first : first + step]
            block = self.new_zeros(self.shape[1], len(some))
            block.index_put_((some.columns, some.entry_rows()), some.values)
            products[:, first : first + step] = self @ block
        return products


def _starts_of(lengths: Tensor) -> Tensor:
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
