"""Products of a tall matrix with a few vectors."""

import functools
import platform
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight

CHUNK_ELEMENTS = 1 << 21
"""Entries in a temporary block: enough to hide call overhead, few enough to stay in cache."""

_TILE_ROWS = 512


def chunks(count: int, width: int, elements: int = CHUNK_ELEMENTS) -> list[slice]:
    """Cut `count` rows of `width` entries into slices of about `elements` entries."""
    size = max(1, elements // max(width, 1))
    if size > _TILE_ROWS:
        size -= size % _TILE_ROWS
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def scatter_add(bins: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add `values` to `bins[index]` in place, by the operation that is deterministic there."""
    if values.device.type == "cpu":
        return bins.index_add_(0, index, values)
    return bins.index_put_((index,), values, accumulate=True)


def scatter_sum(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Sum `values` into `size` bins."""
    return scatter_add(values.new_zeros(size, *values.shape[1:]), index, values)


@functools.cache
def _blas_is_slow() -> bool:
    """Whether this is MKL on an AMD processor, where oneDNN's products are 2 to 4 times faster.

    The vendor decides and not a timing, so that every run on a machine rounds the same way.
    """
    if not (torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()):
        return False
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return "AuthenticAMD" in lines.read(200)
    except OSError:
        return "AuthenticAMD" in platform.processor()


def _convolved_rows(tall: Tensor, vectors: int) -> int:
    """How many leading rows to multiply as a 1x1 convolution.

    oneDNN compiles code for each new shape, so only whole tiles take that route.
    """
    suits = tall.device.type == "cpu" and tall.dtype == torch.float32 and tall.is_contiguous()
    if suits and vectors > 2 and tall.shape[1] >= 128 and _blas_is_slow():
        return len(tall) - len(tall) % _TILE_ROWS
    return 0


def _as_image(matrix: Tensor) -> Tensor:
    return matrix.view(1, len(matrix), 1, -1).permute(0, 3, 1, 2)


def project(tall: Tensor, vectors: Tensor) -> Tensor:
    """Return `tall @ vectors.T` for shapes (m, n) and (k, n)."""
    split = _convolved_rows(tall, len(vectors))
    if not split:
        return tall @ vectors.T
    image = torch.conv2d(_as_image(tall[:split]), vectors.contiguous()[:, :, None, None])
    head = image.permute(0, 2, 3, 1).reshape(split, -1)
    return head if split == len(tall) else torch.cat([head, tall[split:] @ vectors.T])


def combine(tall: Tensor, coefficients: Tensor) -> Tensor:
    """Return `coefficients.T @ tall` for shapes (m, n) and (m, k)."""
    split = _convolved_rows(tall, coefficients.shape[1])
    if not split:
        return coefficients.T @ tall
    shape = (coefficients.shape[1], tall.shape[1], 1, 1)
    head = conv2d_weight(
        _as_image(tall[:split]), shape, _as_image(coefficients[:split].contiguous())
    )
    return torch.addmm(head[:, :, 0, 0], coefficients[split:].T, tall[split:])
