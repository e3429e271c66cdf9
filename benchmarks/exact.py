"""The global optimum of a small two-class problem, by enumeration."""

import torch
from torch import Tensor


def global_optimum(x: Tensor, y: Tensor, C: float) -> float:
    """Try every set of up to n + 1 rows as the support vectors, for labels in {0, 1}.

    A minimiser is the hard-margin SVM of its kept rows, which is the least-norm w that puts some
    affinely independent rows on their margins.
    """
    x, signs = x.double(), y.double() * 2 - 1
    best = C * float(min(y.sum(), len(y) - y.sum()))
    for size in range(2, x.shape[1] + 2):
        subsets = torch.arange(len(x))[:, None]
        for _ in range(size - 1):
            old, new = torch.nonzero(subsets[:, -1:] < torch.arange(len(x))).T
            subsets = torch.cat([subsets[old], new[:, None]], 1)
        for chunk in subsets.split(50_000):
            first, rest = chunk[:, :1], chunk[:, 1:]
            steps = x[rest] - x[first]
            mix, failed = torch.linalg.solve_ex(steps @ steps.mT, signs[rest] - signs[first])
            weight = (mix[:, :, None] * steps).sum(1)
            bias = signs[first] - (x[first[:, 0]] * weight).sum(1, keepdim=True)
            missed = ((weight @ x.T + bias) * signs < 1 - 1e-9).sum(1)
            objectives = weight.square().sum(1) / 2 + C * missed
            best = min(
                best,
                float(objectives.nan_to_num(torch.inf).masked_fill(failed > 0, torch.inf).min()),
            )
    return best
