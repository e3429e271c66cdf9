"""The centre and spread of a matrix's rows, without a copy, and unmoved by a few far rows."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, scatter_sum
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense

RankSum = Callable[[Tensor], Tensor]
"""Adds up a tensor over the processes that each hold some of the rows."""

FAR = 5.0
"""A far row is this many times farther from the centre than three quarters of the rows are."""
_BINS_PER_OCTAVE = 4
_OCTAVES = 400
"""The histogram of distances spans 2^-400 to 2^400, beyond any spread that a fit accepts."""


def working_dtype(x: Matrix) -> torch.dtype:
    """Return the dtype in which products with x are taken: float32, or float64 if x is."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def far_distance(distances: Tensor, sum_over_ranks: RankSum = torch.clone) -> float:
    """The distance beyond which a row is far. It comes from a histogram, which ranks can add up."""
    middle = _BINS_PER_OCTAVE * _OCTAVES
    places = (
        (distances.log2() * _BINS_PER_OCTAVE).ceil_().clamp_(-middle, middle).int().add_(middle)
    )
    below = sum_over_ranks(
        scatter_sum(places.long(), torch.ones_like(places).long(), 2 * middle + 1)
    ).cumsum(0)
    quartile = int((4 * below < 3 * below[-1]).sum())
    return FAR * 2 ** ((quartile - middle) / _BINS_PER_OCTAVE) if quartile else math.inf


def distances(x: Matrix, mean: Tensor, scale: Tensor | float) -> Tensor:
    """‖(x - mean) / scale‖ for each row."""
    if isinstance(x, SparseRows):
        return _sparse_distances(x, mean, scale)
    largest_scale = float(scale.max()) if isinstance(scale, Tensor) else scale
    dtype = working_dtype(x) if 1e-30 < largest_scale < 1e30 else mean.dtype
    found = x.new_empty(len(x), dtype=dtype)
    for part in chunks(x, x.shape[1], 1 << 19):
        block = (dense(x[part]).to(dtype) - mean.to(dtype)).div_(scale)
        torch.linalg.vector_norm(block, dim=1, out=found[part])
    return found


def _sparse_distances(x: SparseRows, mean: Tensor, scale: Tensor | float) -> Tensor:
    """A row of zeros lies at ‖mean / scale‖, and each stored entry changes one term of that."""
    x = x.to(torch.float64) * (torch.ones_like(mean) / scale)
    mean = mean / scale
    changes = x.with_values(x.values * (x.values - 2 * mean.index_select(0, x.columns)))
    return (changes @ torch.ones_like(mean) + mean.square().sum()).clamp_min_(0).sqrt_()


def moments(x: Matrix, sum_over_ranks: RankSum = torch.clone) -> tuple[Tensor, float, bool]:
    """The rows' float64 mean, their root-mean-square distance from it, and whether any is far.

    Far rows are left out of both, or one corrupt row would set the scale for all.
    """
    (mean, scale), far = _moments(x, None, sum_over_ranks), False
    while 0 < scale < math.inf:  # Leaving out far rows shrinks the spread, which may show others.
        lengths = distances(x, mean, scale)
        near = lengths <= far_distance(lengths, sum_over_ranks)
        if not sum_over_ranks((~near).count_nonzero()):
            break
        far = True
        inner_mean, inner_scale = _moments(x, near, sum_over_ranks)
        # A long tail that adds little to the spread may stay, and rows that all agree set no scale.
        if not 0 < inner_scale < scale / 2:
            break
        mean, scale = inner_mean, inner_scale
    if not (scale == 0 or 1e-100 < scale < 1e100):
        raise ValueError(
            f"the features' spread of {scale:.1e} is beyond float64's reach: rescale them"
        )
    return mean, scale, far


def median_along(values: Tensor, dim: int) -> torch.return_types.nanmedian:
    """Do as `nanmedian(dim)` does, which CUDA refuses in deterministic mode."""
    ordered, order = values.sort(dim=dim, stable=True)  # NaN comes last.
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    medians, places = (each.gather(dim, middle).squeeze(dim) for each in (ordered, order))
    return torch.return_types.nanmedian((medians, places))


def kernel_spread(block: Tensor) -> float:
    """The mean of ‖φ(x) - mean φ‖² from a square kernel matrix, leaving out far rows likewise."""

    def spread(block: Tensor) -> float:
        return max(float(block.diagonal().mean() - block.mean()), 0.0)

    own = block.diagonal()
    lengths = median_along((own + own[:, None] - 2 * block).clamp_min_(0), 1).values.sqrt_()
    near = lengths <= far_distance(lengths)
    inner = spread(block[near][:, near])
    return inner if 0 < inner < spread(block) / 4 else spread(block)


def _moments(x: Matrix, used: Tensor | None, sum_over_ranks: RankSum) -> tuple[Tensor, float]:
    """Return the mean and the root-mean-square spread of the rows in the mask `used`."""
    count = len(x) if used is None else int(used.sum())
    if isinstance(x, SparseRows):
        local, variations = column_moments(x if used is None else x[used])
        squares = variations.sum()
    else:
        local, squares = _dense_moments(x, used, count)
    everyone = int(sum_over_ranks(squares.new_full((), count)))
    mean = sum_over_ranks(local * count) / everyone
    squares = sum_over_ranks(squares + count * (local - mean).square().sum())
    return mean, math.sqrt(max(float(squares), 0.0) / everyone)


def column_moments(x: SparseRows, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return each column's float64 mean, unless it is given, and its sum of squares about that."""
    values, width = x.values.double(), x.shape[1]
    if mean is None:
        mean = scatter_sum(x.columns, values, width) / max(len(x), 1)
    zeros = len(x) - scatter_sum(x.columns, torch.ones_like(values), width)
    squares = (values - mean.index_select(0, x.columns)).square_()
    return mean, scatter_sum(x.columns, squares, width) + zeros * mean.square()


def _dense_moments(x: Matrix, used: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """Return the mean of this rank's `count` used rows, and their sum of squares about it."""
    # Any point among the rows, taken out first, keeps an offset from swamping the spread.
    first = dense(x[:1] if used is None else x[used.nonzero()[:1, 0]])
    for dtype in working_dtype(x), torch.float64:
        origin, squares = first.to(dtype).sum(0), x.new_zeros((), dtype=torch.float64)
        total = x.new_zeros(x.shape[1], dtype=torch.float64)
        for part in chunks(x, x.shape[1], 1 << 19):
            block = dense(x[part]).to(dtype) - origin
            if used is not None:
                block.masked_fill_(~used[part, None], 0)
            total += block.new_ones(len(block)) @ block
            squares += torch.dot(block.flatten(), block.flatten())
        if 1e-25 * count < float(squares) < 1e35:  # Else float32 has left its range.
            break
    local = total / max(count, 1)
    return local + origin, squares - count * local.square().sum()
