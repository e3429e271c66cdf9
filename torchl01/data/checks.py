"""Checks of single arguments, each with a message that names the argument."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.arrays import computable
from torchl01.linalg.products import chunks
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense


def check_positive(value: Any, name: str) -> float:
    """Return `value` as a float, or raise unless it is positive and finite."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return number


def check_ridge(value: Any) -> float:
    """Return `value` as a float, or raise unless it is finite and at least 0."""
    try:
        return 0.0 if value == 0 else check_positive(value, "ridge")
    except (ValueError, RuntimeError):
        raise ValueError(f"ridge must be a finite number of at least 0, not {value!r}") from None


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int, or raise unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def first_true(bad: Tensor) -> int:
    """Return the position of the first true entry of a mask."""
    return int(bad.nonzero()[0, 0])


def rows_not_finite(x: Matrix) -> Iterator[int]:
    """Yield the rows of a matrix that hold NaN or inf, in order."""
    if isinstance(x, SparseRows):
        if (bad := ~x.values.isfinite()).any():
            yield from x.entry_rows()[bad].unique().tolist()
    elif x.is_floating_point():
        for part in chunks(x, x.shape[1]):
            block = computable(dense(x[part]))
            if not torch.stack(torch.aminmax(block)).isfinite().all():
                yield from (part.start + (~block.isfinite().all(1)).nonzero()[:, 0]).tolist()


def check_finite(x: Matrix, name: str) -> None:
    """Raise if the (rows, columns) matrix holds NaN or inf, naming the first such row."""
    if (row := next(rows_not_finite(x), None)) is not None:
        raise ValueError(f"{name} must be finite, but row {row} holds NaN or inf")


def class_indices(labels: Tensor, name: str, classes: int | None, ignore_index: int) -> Tensor:
    """Flat labels as int64 indices, with -1 for ignored rows. For two classes, -1 is class 0."""
    if (
        labels.is_floating_point()
        and (bad := ~labels.isfinite() | (labels != labels.round())).any()
    ):
        row = first_true(bad)
        raise ValueError(
            f"{name} must be whole numbers, but row {row} is {labels[row].item()}: "
            "give class indices, and bin a regression target"
        )
    indices, limit = labels.long(), classes or limits.MAX_CLASSES
    if len(indices):
        least, most = torch.stack(torch.aminmax(indices)).tolist()
        if least >= 0 and most < limit and not least <= ignore_index <= most:
            return indices
    ignored = indices == ignore_index
    used = indices[~ignored]
    if classes in (None, 2) and (used.abs() == 1).all():
        indices = indices.clamp_min(0)
    if (bad := ~ignored & ((indices < 0) | (indices >= limit))).any():
        row = first_true(bad)
        raise ValueError(
            f"{name} is out of range at row {row}: {labels[row].item()} is not a class index "
            f"in 0..{limit - 1} (two classes may also be -1/+1; ignore_index is {ignore_index})"
        )
    return indices.masked_fill(ignored, -1)


def check_costs(costs: Sequence[float] | None) -> tuple[float, ...] | None:
    """Return the distinct values of C in ascending order, or raise unless they are such a list."""
    if costs is None:
        return None
    if isinstance(costs, str | int | float) or not len(costs):
        raise ValueError(f"the values of C to try must be a non-empty list, not {costs!r}")
    return tuple(sorted({check_positive(cost, "C") for cost in costs}))
