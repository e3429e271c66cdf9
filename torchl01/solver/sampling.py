"""Some rows that stand for all.

A path whose working set would exceed the map's capacity begins on them. With a given C, that makes
a fit of a million rows five times faster.
"""

import torch
from torch import Tensor

from torchl01.linalg.products import chunks
from torchl01.solver.problem import Problem

_LEAST_QUOTA = 20
_LARGEST_SHARE = 0.8
"""Of the largest class. A larger sample saves less than its copy costs."""


def stratified(labels: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """About a given share of each class's rows, and weights with which they stand for all of it.

    The golden-ratio sequence spreads them evenly, and a larger share holds a smaller one's rows.
    """
    chosen = [labels.new_zeros(0)]
    for part in chunks(len(labels), 1, 1 << 18):
        turns = torch.arange(part.start, part.stop, dtype=torch.float64, device=labels.device)
        turns.mul_(0.6180339887498949).frac_()
        chosen.append((turns < shares.index_select(0, labels[part])).nonzero()[:, 0] + part.start)
    rows = torch.cat(chosen)
    return rows, 1 / shares[labels[rows]]


def sample(problem: Problem, quota: int) -> tuple[Tensor, Tensor]:
    """Up to about `quota` rows of each class, and their weights."""
    rows, weights = stratified(problem.labels, (quota / problem.class_sizes.double()).clamp_max(1))
    return rows, weights if problem.weights is None else weights * problem.weights[rows]


def quota_of(problem: Problem, rows: int) -> int:
    """Each class's part of a sample of so many rows."""
    return max(rows // problem.classes, _LEAST_QUOTA)


def if_worthwhile(problem: Problem, quota: float) -> int | None:
    return int(quota) if quota < _LARGEST_SHARE * int(problem.class_sizes.max()) else None


def opening_quota(problem: Problem, rivals: int) -> int | None:
    """For a first working set in which each row has so many constraints."""
    rows = problem.capacity() // rivals
    return if_worthwhile(problem, quota_of(problem, rows)) if rows < problem.total_rows else None
