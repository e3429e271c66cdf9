"""Algorithm 1 of Liu et al., on the kernel support vector machine with the 0/1 loss."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchl01.solver.paper.iterate import Iterate, prox_residual, split

MAX_ITER = 100


def iterates(K: Tensor, y: Tensor, C: float, sigma: float, shift: float) -> Iterator[Iterate]:
    """The start and every iterate after it, for float64 labels -1/+1. `K` is overwritten.

    The paper has no intercept, but appends a 1 to each row. `shift` is what that adds to every
    kernel value; its share of f comes back as the bias.
    """
    K, m = K.add_(shift).mul_(y).mul_(y[:, None]), len(y)  # K̃ of (6)
    alpha, lam = torch.full_like(y, 0.01), torch.zeros_like(y)  # Section 4.1
    K_alpha, c, T = K @ alpha, -alpha * y, lam != 0
    criteria: dict[str, float] = {}
    figures: dict[str, float] = {}
    while True:
        yield Iterate(
            weight=c,
            bias=shift * c.sum(),
            multipliers=lam,
            margins=-K_alpha,
            squared_norm=alpha @ K_alpha,
            working=T,
            criteria=criteria,
            figures=figures,
        )
        u, T = split(1 + K_alpha - lam / sigma, C, sigma)  # (16), (17)
        v = u - 1 + lam / sigma
        # (20) says K̃·(α + σ·[K̃α - v on T, 0 elsewhere]) = 0. So this solves it exactly, where the
        # paper runs conjugate gradient to a tolerance that it does not give.
        rows = T.nonzero()[:, 0]
        system = K[rows[:, None], rows]
        system.diagonal().add_(1 / sigma)
        alpha = torch.zeros_like(y).index_copy_(0, rows, torch.linalg.solve_ex(system, v[T]).result)
        K_alpha, c = K @ alpha, -alpha * y
        varpi = u - 1 - K_alpha
        lam = torch.where(T, lam + sigma * varpi, 0.0)  # (21), at the paper's η = 1

        criteria = {  # Section 4, with γ = 1/σ
            "theta1": float(varpi.norm()) / math.sqrt(m),
            "theta2": float(prox_residual(u, alpha, C, sigma)),
        }
        figures = {"stationarity": criteria["theta2"], "feasibility": criteria["theta1"]}
