"""The equations of the ADMM that hold no linear algebra. Numbers refer to Wang et al.

One step, in `step.py`, for shortfalls u = 1 - margin, multipliers a and a ridge λ:

    z = u - λa + a/σ                                 `offsets_of`
    a row is kept if ‖z₊‖ ≤ √(2C/σ)       (12), (23)  `in_band`
    (w, b) ← argmin ½‖w‖² + σ/2·Σ (z₊)²   (26), (31)  `methods/`, over the kept rows
    a ← (a + η·σ·(z - a/σ))₊              (32)        `next_scaled_duals`

The paper's working set (23) is the kept rows with z > 0. Its variable u of (25) is 0 there and z
elsewhere, so it is never stored: the terms (z₊)² are all that it leaves.
Under a ridge σ ends at 1/λ. There z is u, and a row's band is √(2λC) for its own λ and C.
"""

import torch
from torch import Tensor


def sigma_for(band: Tensor | float, C: Tensor) -> Tensor:
    """Return the σ at which the band has this width."""
    return 2 * C / band**2


def squared_band_at(sigma: Tensor, C: Tensor) -> Tensor:
    """Return 2C/σ: the ‖z₊‖² beyond which the prox gives a row up."""
    return 2 * C / sigma


def offsets_of(scaled_duals: Tensor, sigma: Tensor, ridge: Tensor | None) -> Tensor:
    """Return z - u = a/σ - λa, from the scaled dual variables a/σ."""
    return scaled_duals if ridge is None else scaled_duals * (1 - ridge * sigma)


def in_band(squared_norms: Tensor, squared_band: Tensor | float) -> Tensor:
    """Which rows, by their ‖z₊‖², cost less to pull to the margin than to give up."""
    return squared_norms <= squared_band


def prox(z: Tensor, band: float) -> Tensor:
    """Equation (12), by rows: the v that minimises C·[v has a positive entry] + σ/2·‖v - z‖²."""
    kept = in_band(z.clamp_min(0).square().sum(1, keepdim=True), band**2)
    return torch.where(kept, z.clamp_max(0), z)


def next_scaled_duals(scaled_duals: Tensor, z: Tensor, *, eta: float = 1.0) -> Tensor:
    """Equation (32), divided by σ. At η = 1 it is a = σ·z₊."""
    return (z if eta == 1 else scaled_duals.lerp(z, eta)).clamp_min(0)


def excess_over_band(shortfall_norms: Tensor, ridges: Tensor, costs: Tensor) -> Tensor:
    """Return how far each row's ‖u₊‖ is beyond its band √(2λC), as a share of 1 + band.

    Where that is positive, the row's loss ‖u₊‖²/2λ is more than the cost of giving it up.
    """
    return (1 + shortfall_norms) / (2 * ridges).mul_(costs).sqrt_().add_(1) - 1
