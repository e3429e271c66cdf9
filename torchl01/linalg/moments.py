"""The centre and spread of a matrix's rows, in one pass and without a copy."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.products import chunks


def working_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def moments(
    x: Tensor, everywhere: Callable[[Tensor], Tensor] = torch.clone
) -> tuple[Tensor, float]:
    """The float64 mean of the rows, and their root-mean-square distance from it.

    `everywhere` adds up a tensor over the processes that each hold some of the rows.
    """
    squares = x.new_zeros((), dtype=torch.float64)
    total = x.new_zeros(x.shape[1], dtype=torch.float64)
    # Any point among the rows, taken out first, keeps an offset from swamping the spread.
    origin = x[:1].to(working_dtype(x)).sum(0)
    for part in chunks(len(x), x.shape[1], 1 << 19):
        block = x[part].to(origin.dtype) - origin
        square = torch.dot(block.flatten(), block.flatten())
        if not 1e-25 < square < 1e35:
            block = x[part].double() - origin
            square = block.square().sum()
        total += block.sum(0)
        squares += square
    local = total / max(len(x), 1)
    squares -= len(x) * local.square().sum()
    local += origin
    everyone = int(everywhere(squares.new_tensor(len(x))))
    mean = everywhere(local * len(x)) / everyone
    squares = everywhere(squares + len(x) * (local - mean).square().sum())
    scale = math.sqrt(max(float(squares), 0.0) / everyone)
    if not (scale == 0 or 1e-100 < scale < 1e100):
        raise ValueError(
            f"the features' spread of {scale:.1e} is beyond float64's reach: rescale them"
        )
    return mean, scale
