"""What the three algorithms share: the u-update, and the record of one iteration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Iterate(NamedTuple):
    """A classifier on the way, with the paper's measures of it."""

    weight: Tensor
    """w, or with kernels the c of f = K·c + b."""
    bias: Tensor
    multipliers: Tensor
    """The papers' λ, which is at most 0 at a solution."""
    margins: Tensor
    """y·f(x) for each row."""
    squared_norm: Tensor
    working: Tensor
    """The mask of the working set that led here."""
    criteria: dict[str, float]
    """The paper stops once all of these are below `tol`. The start has none."""
    figures: dict[str, float]
    """Further entries for the history."""
    mixture: Tensor | None = None


def prox(z: Tensor, band: float) -> Tensor:
    """Equation (12), by rows: the v that minimises C·[v has a positive entry] + σ/2·‖v - z‖²."""
    kept = z.clamp_min(0).square().sum(1, keepdim=True) <= band**2
    return torch.where(kept, z.clamp_max(0), z)


def split(z: Tensor, C: float, sigma: float) -> tuple[Tensor, Tensor]:
    """u = prox(z), and the mask of the working set 0 < z ≤ √(2C/σ), on which that is 0."""
    u = prox(z[:, None], math.sqrt(2 * C / sigma))[:, 0]
    return u, u != z


def prox_residual(u: Tensor, multipliers: Tensor, C: float, sigma: float) -> Tensor:
    """θ4 of Wang et al., which is θ2 of Liu et al."""
    return (u - split(u - multipliers / sigma, C, sigma)[0]).norm() / (1 + u.norm())


def majority(y: Tensor) -> Tensor:
    """The b = ±1 of the better constant classifier."""
    return (y.sum() >= 0).to(y.dtype) * 2 - 1
