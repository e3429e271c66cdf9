"""What is left of a fit once it is rounded to a head's narrower dtype."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.linalg.products import some_chunks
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
    kept = torch.ones(data.given_rows, dtype=torch.bool, device=device)
    kept = kept.index_fill_(0, result.dropped.to(device), False)
    places, classes = result._multipliers[0].to(device), data.num_classes
    certified = result.status == Status.CERTIFIED
    rows = places // classes if classes > 2 else places
    rows = rows if data.index is None else torch.searchsorted(data.index, rows)
    kept, errors = kept if data.index is None else kept[data.index], []
    for part in some_chunks(len(data.x), max(data.x.shape[1], classes), 1 << 20):
        found, own = scores(data.x[part].double()), data.present[data.labels[part], None]
        shortfalls = (found + 1 - found.gather(1, own)).scatter_(1, own, -math.inf)
        errors.append(shortfalls.amax(1)[kept[part]])
        if certified:
            here = (rows >= part.start) & (rows < part.stop)
            held = shortfalls[rows[here] - part.start]
            gaps = held.gather(1, places[here, None] % classes) if classes > 2 else held.amax(1)
            errors.append(gaps.abs().flatten())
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
