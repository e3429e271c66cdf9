"""Algorithm 1 of Wang et al., "Support Vector Machine Classifier via L0/1 Soft-Margin Loss"."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense
from torchl01.solver.paper.iterate import Iterate, majority, prox_residual, split

MAX_ITER = 1000
ETA = 1.618

Rows = Tensor | SparseRows


def _signed_rows(x: Matrix, y: Tensor) -> Rows:
    """The A of (6), whose row i is y_i·x_i."""
    if isinstance(x, SparseRows):
        return x.with_values(y[x.entry_rows()] * x.values)
    return y[:, None] * dense(x)


def _start(A: Rows, y: Tensor, C: float) -> tuple[Tensor, Tensor]:
    """Section 5(a): w = 1/100 and b = 0 if they meet (10), and the constant classifier if not."""
    w = y.new_full((A.shape[1],), 0.01)
    if w @ w / 2 + C * int((A @ w < 1).sum()) <= C * (len(y) - y.sum().abs()) / 2:
        return w, y.new_zeros(())
    return torch.zeros_like(w), majority(y)


def _weight(A_T: Any, v_T: Tensor, sigma: float) -> Tensor:
    """The solution of (28), from the smaller of the two Gram matrices."""
    tall = A_T.shape[1] <= len(A_T)
    system = sigma * (A_T.T @ A_T if tall else A_T @ A_T.T)
    system.diagonal().add_(1)
    if tall:
        return torch.linalg.solve_ex(system, sigma * (A_T.T @ v_T)).result  # (29)
    return sigma * (A_T.T @ torch.linalg.solve_ex(system, v_T).result)  # (30)


def iterates(x: Matrix, y: Tensor, C: float, sigma: float) -> Iterator[Iterate]:
    """The start and every iterate after it, for float64 labels -1/+1."""
    A, m = _signed_rows(x, y), len(y)
    w, b = _start(A, y, C)
    lam = torch.zeros_like(y)
    margins, T = A @ w + b * y, lam != 0
    criteria: dict[str, float] = {}
    figures: dict[str, float] = {}
    while True:
        yield Iterate(
            weight=w,
            bias=b,
            multipliers=lam,
            margins=margins,
            squared_norm=w @ w,
            working=T,
            criteria=criteria,
            figures=figures,
        )
        u, T = split(1 - margins - lam / sigma, C, sigma)  # (23), (25)
        v = -(u + b * y - 1 + lam / sigma)
        w = _weight(A[T], v[T], sigma)
        Aw = A @ w
        b = y @ (1 - Aw - u - lam / sigma) / m  # (31)
        margins = Aw + b * y
        varpi = u - 1 + margins
        lam = torch.where(T, lam + ETA * sigma * varpi, 0.0)  # (32)

        # Section 5 measures an iterate on its own working set, which the next step will use.
        own = split(1 - margins - lam / sigma, C, sigma)[1]
        criteria = {
            "theta1": float((w + A[own].T @ lam[own]).norm() / (1 + w.norm())),
            "theta2": float((y[own] @ lam[own]).abs() / (1 + own.sum())),
            "theta3": float(varpi.norm()) / math.sqrt(m),
            "theta4": float(prox_residual(u, lam, C, sigma)),
        }
        figures = {"stationarity": criteria["theta1"], "feasibility": criteria["theta3"]}
