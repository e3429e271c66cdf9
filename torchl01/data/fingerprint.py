"""Telling whether tensors have changed, without keeping a copy of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.precision import full_precision
from torchl01.linalg.products import chunks, chunks_or_empty, scatter_sum
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_ROUNDING = 1e-5
"""The share of a tensor's norm by which float32 sums over it may differ between devices."""
_PRIME = 1_000_003


@dataclass(frozen=True)
class Fingerprint:
    """A few numbers for each of some tensors, which change with any value or with their order."""

    shapes: list[list[int]]
    dtypes: list[torch.dtype]
    checksums: list[int]
    """The sums of the values' bits. They show any change, and are equal on every device."""
    projections: list[list[float]]
    """Each tensor's norm, and two sums in which its values are weighted by their places."""

    @classmethod
    def of(cls, matrices: Iterable[Matrix]) -> "Fingerprint":
        """Take the fingerprint, in one pass over each tensor."""
        tensors = [tensor.detach() for each in matrices for tensor in _tensors_of(each)]
        with full_precision():
            measured = [_measure(each) for each in tensors]
        return cls(
            shapes=[list(each.shape) for each in tensors],
            dtypes=[each.dtype for each in tensors],
            checksums=_to_list([checksum for checksum, _ in measured]),
            projections=_to_list([projections for _, projections in measured]),
        )

    def matches(self, other: "Fingerprint", *, exactly: bool = True) -> bool:
        """Whether the tensors hold the same values in the same places.

        Tensors of different dtypes are compared to within the rounding of the narrower. Unless
        `exactly`, so are tensors of the same dtype.
        """
        if self.shapes != other.shapes:
            return False
        for place, dtypes in enumerate(zip(self.dtypes, other.dtypes, strict=True)):
            tolerance = _ROUNDING
            if dtypes[0] != dtypes[1]:
                steps = [torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point]
                tolerance = max(tolerance, 2 * max(steps, default=0))
            elif exactly and self.checksums[place] != other.checksums[place]:
                return False
            ours, theirs = self.projections[place], other.projections[place]
            norm = min(ours[0], theirs[0])
            if any(abs(a - b) > tolerance * norm for a, b in zip(ours, theirs, strict=True)):
                return False
        return True


def _tensors_of(x: Matrix) -> list[Tensor]:
    return [x.starts, x.columns, x.values] if isinstance(x, SparseRows) else [dense(x)]


def _weights(places: slice, device: torch.device) -> Tensor:
    """(2, places): numbers in [-1, 1] that look random, and are equal on every device."""
    numbers = torch.arange(places.start, places.stop, device=device) % _PRIME + 1
    first = numbers * numbers % _PRIME * 7919 % _PRIME
    second = first * numbers % _PRIME
    return torch.stack([first, second]).float() * (2 / _PRIME) - 1


def _measure(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Return a tensor's checksum, and the three float32 numbers of its projections."""
    matrix = tensor.flatten(1) if tensor.ndim > 1 else tensor.reshape(-1, 1)
    column_weights = torch.arange(matrix.shape[1], device=tensor.device).float().cos()
    checksum = column_weights.new_zeros((), dtype=torch.int64)
    squares, sums = column_weights.new_zeros(1), column_weights.new_zeros(2)
    for part in chunks(matrix, matrix.shape[1], 1 << 18):
        checksum += matrix[part].view(_INTEGERS[matrix.itemsize]).sum()
        block = matrix[part].float()
        squares += block.square().sum()
        sums += _weights(part, tensor.device) @ (block @ column_weights)
    return checksum, torch.cat([squares.sqrt(), sums])


def _to_list(tensors: list[Tensor]) -> list:
    """Read tensors of one shape with a single wait for their device."""
    return torch.stack([each.to(tensors[0].device) for each in tensors]).tolist() if tensors else []


def row_hashes(x: Matrix) -> Tensor:
    """Return an integer for each row of a matrix, which only equal rows share.

    It is a sum of integers, since the order of a sum of floats may differ from row to row.
    """
    generator = torch.Generator().manual_seed(0)
    factors = torch.randint(2**62, (x.shape[1],), generator=generator, device="cpu")
    factors = (2 * factors + 1).to(x.device)

    def scrambled(values: Tensor, factors: Tensor) -> Tensor:
        bits = (values.double() + 0.0).view(torch.int64)  # Adding 0 turns -0 into it.
        mixed = (bits ^ (bits >> 32)).mul_(factors)
        return mixed.bitwise_xor_(mixed >> 29)

    if isinstance(x, SparseRows):
        return scatter_sum(x.entry_rows(), scrambled(x.values, factors[x.columns]), len(x))
    parts = chunks_or_empty(x, len(factors), 1 << 16)
    return torch.cat([scrambled(dense(x[part]), factors).sum(1) for part in parts])


def first_of_equals(keys: Tensor) -> Tensor:
    """Return, for each entry of a vector, the position of the first entry that equals it."""
    keys, order = keys.sort(stable=True)
    return torch.empty_like(order).scatter_(0, order, order[torch.searchsorted(keys, keys)])
