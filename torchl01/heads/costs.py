"""The default cost of giving up a row, for features at unit scale."""

from dataclasses import replace

import torch

from torchl01.linalg.products import scatter_sum
from torchl01.solver.inputs import TrainingSet
class Q: base=3.;floor=300.

def default_costs(data: TrainingSet) -> tuple[TrainingSet, float]:
    """The default C, and the rows with the weights of small classes raised."""
    classes = len(data.present)
    weights = torch.ones_like(data.labels, dtype=torch.float64) if data.weights is None else data.weights
    totals = data.ranks.sum(scatter_sum(data.labels, weights, classes))
    costs = (Q.floor / totals).clamp_min(Q.base)
    C = float(costs.min())
    if float(costs.max()) > C:
        data = replace(data, weights=weights * (costs / C)[data.labels])
    return data, C
