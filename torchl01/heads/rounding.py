"""Checking a fit again once it has been rounded to a head's narrower dtype."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks_or_empty
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix
from torchl01.solver import conversion
from torchl01.solver.result import Result, Status

_HARMLESS_ERROR = 0.1
"""Of a margin. For a fit without a certificate, rounding is told of if it costs a row more."""


def recheck_after_rounding(
    result: Result,
    data: TrainingSet,
    scores: Callable[[Matrix], Tensor],
    dtype: torch.dtype,
    tol: float,
) -> tuple[Result, str | None]:
    """Return the result with the residuals and status of the head's `scores`, and any warning."""
    eps, device = torch.finfo(dtype).eps, data.x.device
    if eps <= torch.finfo(result.weight.dtype).eps:
        return result, None
    kept, classes = conversion.kept_rows_of(result, data), data.num_classes
    certified = result.status == Status.CERTIFIED
    rows, rivals, multipliers = conversion.nonzero_multipliers(result, data)
    ridge = result.ridge
    if isinstance(ridge, Tensor):
        ridge = data.select(ridge.to(device))[rows]
    ridge_offsets = multipliers * ridge  # What the ridge adds to each support vector's margin.
    errors = []
    copied = 0 if isinstance(data.x, SparseRows) else data.x.shape[1]
    for part in chunks_or_empty(data.x, max(copied, classes), 1 << 20):
        found, own = scores(data.x[part].to(torch.float64)), data.present[data.labels[part], None]
        shortfalls = (found + 1 - found.gather(1, own)).scatter_(1, own, -math.inf).double()
        here = (rows >= part.start) & (rows < part.stop)
        held = rows[here] - part.start, rivals[here]
        shortfalls[held] -= ridge_offsets[here]
        errors.append(shortfalls.amax(1)[kept[part]])
        if certified:
            errors.append(shortfalls[held].abs())
    error = data.ranks.largest(torch.cat(errors))
    residuals = result.residuals._replace(
        stationarity=result.residuals.stationarity + eps / 2,
        feasibility=max(error, 0 if certified else result.residuals.feasibility),
    )
    lost = certified and max(residuals) > tol
    consequence = ", so it is not certified" if lost else ""
    wider = "double" if dtype == torch.float32 else "float"
    message = (
        f"rounding the fit to the head's {dtype} moves margins of 1 by up to {error:.2g}"
        f"{consequence}: centre the features, or call head.{wider}() before fitting"
    )
    result = replace(
        result, residuals=residuals, status=Status.EARLY_STOPPED if lost else result.status
    )
    return result, message if lost or error > _HARMLESS_ERROR else None
