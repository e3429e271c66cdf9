"""Chunking, scattered sums, and products of a tall matrix with a few vectors."""

import functools
import platform
from pathlib import Path

import torch
from torch import Tensor

from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense

_CHUNK_ELEMENTS = 1 << 21
"""Entries in a temporary block: enough to hide call overhead, few enough to stay in cache."""
_ACCELERATOR_ELEMENTS = 1 << 25
"""The same off the CPU."""
_MIN_VALUES_PER_LANE = 128
"""Off the CPU, values that go to few bins are first added up in lanes of at least so many."""
_TILE_ROWS = 512
"""Chunks are multiples of so many rows, so that products repeat the same shapes."""
_MIN_ONEDNN_WORK = 1 << 22
"""oneDNN compiles code for each new shape, which fewer multiply-adds do not repay."""
_MIN_ONEDNN_WORK_ON_INTEL = 1 << 26
"""There it gains only a quarter or so."""


def chunks(rows: int | Matrix, width: int, elements: int = _CHUNK_ELEMENTS) -> list[slice]:
    """Cut some rows, or a count of them, into slices of about `elements` entries at this width.

    Rows on an accelerator get far larger ones, since there calls cost more than the cache saves.
    """
    count = rows if isinstance(rows, int) else len(rows)
    if not isinstance(rows, int) and rows.device.type != "cpu":
        elements = max(elements, _ACCELERATOR_ELEMENTS)
    size = max(1, elements // max(width, 1))
    if size > _TILE_ROWS:
        size -= size % _TILE_ROWS
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def chunks_or_empty(rows: int | Matrix, width: int, elements: int = _CHUNK_ELEMENTS) -> list[slice]:
    """Like `chunks`, but give one empty slice for no rows, so that a loop still makes its sums."""
    return chunks(rows, width, elements) or [slice(0, 0)]


def scatter_add(bins: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add `values` to `bins[index]` in place, by the operation that is deterministic there.

    CUDA adds the values of one bin one after another. So few bins are first split into many.
    """
    if values.device.type == "cpu" or not values.is_floating_point():
        return bins.index_add_(0, index, values)
    lanes = len(index) // max(len(bins), _MIN_VALUES_PER_LANE)
    if lanes < 16:
        return bins.index_put_((index,), values, accumulate=True)
    lane = torch.arange(len(index), device=index.device) % lanes
    split = bins.new_zeros(lanes, *bins.shape).index_put_((lane, index), values, accumulate=True)
    return bins.add_(split.sum(0))


def scatter_sum(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Sum `values` into `size` bins."""
    return scatter_add(values.new_zeros(size, *values.shape[1:]), index, values)


def add_along(bins: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Do as `scatter_add` does within each row of three matrices. `bins` must be contiguous."""
    if values.device.type == "cpu":
        return bins.scatter_add_(1, index, values)
    if len(bins) > 1:
        index = index + torch.arange(len(bins), device=index.device)[:, None] * bins.shape[1]
    scatter_add(bins.view(-1), index.flatten(), values.flatten())
    return bins


@functools.cache
def _is_amd() -> bool:
    """The vendor decides and not a timing, so that every run on a machine rounds the same way."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return "AuthenticAMD" in lines.read(200)
    except OSError:
        return "AuthenticAMD" in platform.processor()


def _suits_onednn(tall: Tensor, vectors: int, *, on_intel_too: bool) -> bool:
    """Whether oneDNN's product beats MKL's.

    On AMD processors every one does, by 2 to 4 times. On Intel's only some shapes do.
    """
    plain = tall.device.type == "cpu" and tall.dtype == torch.float32 and tall.is_contiguous()
    exists = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if not (plain and exists and vectors > 1):
        return False
    work = tall.numel() * vectors
    if _is_amd():
        return work >= _MIN_ONEDNN_WORK
    return on_intel_too and work >= _MIN_ONEDNN_WORK_ON_INTEL


def _onednn(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.T`, by the operator that torch.compile emits. No public one spares a copy."""
    return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")


def project(tall: Matrix, vectors: Tensor) -> Tensor:
    """Return `tall @ vectors.T` for shapes (m, n) and (k, n)."""
    if isinstance(tall, SparseRows):
        return tall @ vectors.T
    tall = dense(tall)
    if _suits_onednn(tall, len(vectors), on_intel_too=True):
        return _onednn(tall, vectors.contiguous())
    return tall @ vectors.T


def project_across(tall: Matrix, vectors: Tensor) -> Tensor:
    """Return `vectors @ tall.T`, the transpose of `project`, laid out as such."""
    if not isinstance(tall, Tensor):
        return project(tall, vectors).T.contiguous()
    if _suits_onednn(tall, len(vectors), on_intel_too=len(vectors) <= 32):
        return _onednn(vectors, tall)
    return vectors @ tall.T


def combine(tall: Matrix, coefficients: Tensor) -> Tensor:
    """Return `coefficients.T @ tall` for shapes (m, n) and (m, k)."""
    if isinstance(tall, SparseRows):
        return (tall.T @ coefficients).T
    tall = dense(tall)
    if _suits_onednn(tall, coefficients.shape[1], on_intel_too=False):
        return _onednn(coefficients.T, tall.T)
    return coefficients.T @ tall
