"""Matrices that are not one dense tensor, with the part of a tensor's interface that fits use."""

from typing import Any, TypeAlias

import torch
from torch import Tensor


class StoredRows:
    """A (rows, columns) matrix that is read by rows: by a slice, by positions or by a mask."""

    ndim = 2
    shape: torch.Size
    values: Tensor
    """What holds the numbers. It gives the dtype and the device."""

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> "Matrix":
        raise NotImplementedError

    def __mul__(self, by_column: Tensor) -> "Matrix":
        raise NotImplementedError

    def to(self, *args: Any, **kwargs: Any) -> "Matrix":
        """Convert the dtype or the device, as `Tensor.to` does."""
        raise NotImplementedError

    def to_dense(self) -> Tensor:
        """Return the whole matrix as a tensor."""
        raise NotImplementedError

    def index_select(self, _axis: int, rows: Tensor) -> "Matrix":
        return self[rows]

    def is_floating_point(self) -> bool:
        return self.values.is_floating_point()

    def new_empty(self, *shape: Any, **options: Any) -> Tensor:
        return self.values.new_empty(*shape, **options)

    def new_zeros(self, *shape: Any, **options: Any) -> Tensor:
        return self.values.new_zeros(*shape, **options)


Matrix: TypeAlias = Tensor | StoredRows


def dense(x: Matrix) -> Tensor:
    """Return a matrix as a tensor. It is for a few rows at a time."""
    return x if isinstance(x, Tensor) else x.to_dense()


class SelectedRows(StoredRows):
    """Some rows of a matrix that stays where it is, such as on disk. Indexing copies rows out."""

    def __init__(self, whole: Matrix, rows: Tensor) -> None:
        self.further: Tensor | None = None
        """Rows in memory, which are numbered as if they followed the matrix's own."""
        if isinstance(whole, SelectedRows):
            rows, self.further, whole = whole.rows[rows], whole.further, whole.values
        self.values = dense(whole)
        self.rows: Tensor = rows
        self.shape = torch.Size([len(rows), whole.shape[1]])

    @classmethod
    def followed_by(cls, whole: Matrix, further: Tensor) -> "SelectedRows":
        """Return all rows of a matrix and then further ones, without copying the first."""
        first = cls(whole, torch.arange(len(whole), device=whole.device))
        held = further if first.further is None else torch.cat([first.further, further])
        places = torch.arange(len(held) - len(further), len(held), device=whole.device)
        joined = cls(first.values, torch.cat([first.rows, len(first.values) + places]))
        joined.further = held
        return joined

    def __getitem__(self, rows: Any) -> Tensor:
        places, stored = self.rows[rows], len(self.values)
        if self.further is None:
            return self.values.index_select(0, places)
        found = self.values.index_select(0, places.clamp_max(stored - 1))
        found[places >= stored] = self.further[places[places >= stored] - stored]
        return found

    def __mul__(self, by_column: Tensor) -> Tensor:
        return self.to_dense() * by_column

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.to_dense().to(*args, **kwargs)

    def to_dense(self) -> Tensor:
        return self[:]
