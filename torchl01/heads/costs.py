"""The default cost of giving up a row, for features at unit scale."""

from dataclasses import replace

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.result import Result, Status

_LINEAR, _KERNEL = 2.3, 4.0
_CLASS_WORTH = 30.0
_RAISE = 8.0


def _weights(data: TrainingSet) -> Tensor:
    return (
        torch.ones_like(data.labels, dtype=torch.float64) if data.weights is None else data.weights
    )


def _with_costs(data: TrainingSet, costs: Tensor) -> tuple[TrainingSet, float]:
    """A cost for each class, as one C and row weights."""
    C = float(costs.min())
    if float(costs.max()) > C:
        data = replace(data, weights=_weights(data) * (costs / C)[data.labels])
    return data, C


def default_costs(data: TrainingSet, linear: bool) -> tuple[TrainingSet, float]:
    """The default C, and the rows with the weights of small classes raised.

    Where features are many, any row can be fitted for a price, and a low C keeps wrong labels out.
    With many rows for each weight that danger is gone, and a higher C keeps more good rows. A small
    class gets more, because giving it up whole would otherwise be the cheapest fit.
    """
    classes = len(data.present)
    totals = data.ranks.sum(scatter_sum(data.labels, _weights(data), classes))
    counts = data.ranks.sum(torch.bincount(data.labels, minlength=classes))
    rows = int(counts.sum())
    rows_per_weight = rows / (data.x.shape[1] * (classes - 1))
    base = _LINEAR * min(max(rows_per_weight / 4, 1), 6) if linear else _KERNEL
    # Weights may lift a small class out of need, but a class made light on purpose gets no help.
    sizes = torch.maximum(totals * (rows / totals.sum()), counts)
    rarity = (sizes.quantile(0.75, interpolation="higher") / (4 * sizes)).clamp_min(1).sqrt()
    costs = torch.maximum(base * rarity, _CLASS_WORTH / sizes)
    return _with_costs(data, costs * (rows / totals.sum()))


def raised_costs(
    data: TrainingSet, C: float, result: Result, weighted: bool
) -> tuple[TrainingSet, float] | None:
    """Higher costs if `result` gave up whole classes, a tenth of them or more; otherwise None.

    If the user `weighted` the rows, a lost class may be what they asked for, and stays lost.
    """
    classes, dropped = len(data.present), result.dropped.to(data.x.device)
    dropped = dropped if data.index is None else torch.searchsorted(data.index, dropped)
    counts = [
        torch.bincount(labels, minlength=classes) for labels in (data.labels[dropped], data.labels)
    ]
    lost, sizes = data.ranks.sum(torch.stack(counts))
    if result.status == Status.CONSTANT:
        return data, _RAISE * C
    if weighted or 10 * int((lost == sizes).sum()) < classes:
        return None
    return _with_costs(data, C * torch.where(lost == sizes, _RAISE, 1.0).double())
