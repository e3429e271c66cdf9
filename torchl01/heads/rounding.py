"""What is left of a fit once it is rounded to a head's narrower dtype."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.linalg.products import some_chunks
from torchl01.solver import report
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.result import Result, Status

_HARMLESS = 0.1
"""Of a margin. For a fit without a certificate, rounding is told of if it costs a row more."""


def as_stored(
    result: Result,
    data: TrainingSet,
    scores: Callable[[Tensor], Tensor],
    dtype: torch.dtype,
    tol: float,
) -> tuple[Result, str | None]:
    """The result with the residuals and status that the head's own `scores` earn, and a warning."""
    eps, device = torch.finfo(dtype).eps, data.x.device
    if eps <= torch.finfo(result.weight.dtype).eps:
        return result, None
    kept, classes = report.kept_by(result, data), data.num_classes
    certified = result.status == Status.CERTIFIED
    places, multipliers = (each.to(device) for each in result._multipliers[:2])
    rows = places // classes if classes > 2 else places
    ridge = result.ridge.to(device)[rows] if isinstance(result.ridge, Tensor) else result.ridge
    private = multipliers.double() * ridge
    rows = rows if data.index is None else torch.searchsorted(data.index, rows)
    rivals = places % classes if classes > 2 else 1 - data.labels[rows]
    errors = []
    for part in some_chunks(len(data.x), max(data.x.shape[1], classes), 1 << 20):
        found, own = scores(data.x[part].double()), data.present[data.labels[part], None]
        shortfalls = (found + 1 - found.gather(1, own)).scatter_(1, own, -math.inf).double()
        here = (rows >= part.start) & (rows < part.stop)
        held = rows[here] - part.start, rivals[here]
        shortfalls[held] -= private[here]
        errors.append(shortfalls.amax(1)[kept[part]])
        if certified:
            errors.append(shortfalls[held].abs())
    error = data.ranks.largest(torch.cat(errors))
    residuals = result.residuals._replace(
        stationarity=result.residuals.stationarity + eps / 2,
        feasibility=max(error, 0 if certified else result.residuals.feasibility),
    )
    lost = certified and max(residuals) > tol
    message = (
        f"rounding the fit to the head's {dtype} moves margins of 1 by up to {error:.2g}"
        f"{', so it is not certified' * lost}: centre the features, or call "
        f"head.{'double' if dtype == torch.float32 else 'float'}() before fitting"
    )
    result = replace(
        result, residuals=residuals, status=Status.EARLY_STOPPED if lost else result.status
    )
    return result, message if lost or error > _HARMLESS else None
