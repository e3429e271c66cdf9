"""The equations of one ADMM step, for one problem or a batch. Numbers refer to Wang et al.

z = u - λa + a/σ                      `ridge_share` gives λa
a row is kept if ‖z₊‖ ≤ √(2C/σ)       `in_band`, `band_at`
(w, b) ← argmin ½‖w‖² + σ/2·Σ (z₊)²   over the kept rows, by `methods/` or `batch/systems.py`
a ← σ·z₊                              `next_scaled_duals`

Under a ridge σ ends at 1/λ. There z is u, and a row's band is √(2λC) for its own λ and C:
`excess_over_band`.
"""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

Number = TypeVar("Number", float, Tensor)


def sigma_for(band: Number, C: Number) -> Number:
    """Return the σ at which the band has this width."""
    return 2 * C / band**2


def band_at(sigma: Number, C: Number) -> Number:
    """Return the band √(2C/σ): the shortfall beyond which the prox gives a row up."""
    squared = 2 * C / sigma
    return squared.sqrt() if isinstance(squared, Tensor) else math.sqrt(squared)


def ridge_share(scaled_duals: Tensor, sigma: Any, ridge: Any) -> Tensor:
    """Return λa: the part of each margin that the constraint's private feature supplies."""
    return scaled_duals * (ridge * sigma)


def in_band(z: Tensor, band: float | Tensor) -> Tensor:
    """Which rows cost less to pull to the margin than to give up. Axis 1 holds a row's rivals."""
    if z.shape[1] == 1:
        return z[:, 0] <= band
    return z.clamp_min(0).square().sum(1) <= band**2


def excess_over_band(shortfall_norms: Tensor, ridge: float | Tensor, costs: Tensor) -> Tensor:
    """Return how far each row's ‖u₊‖ is beyond its band √(2λC), as a share of 1 + band.

    Where that is positive, the row's loss ‖u₊‖²/2λ is more than the cost of giving it up.
    """
    return (1 + shortfall_norms) / (1 + (2 * ridge * costs).sqrt()) - 1


def prox(z: Tensor, band: float | Tensor) -> Tensor:
    """Equation (12), by rows: the v that minimises C·[v has a positive entry] + σ/2·‖v - z‖²."""
    return torch.where(in_band(z, band)[:, None], z.clamp_max(0), z)


def next_scaled_duals(z: Tensor, growth: float | Tensor) -> Tensor:
    """Equation (32), a = σ·z₊, divided by the next σ, which is `growth` times this one."""
    return z.clamp_min(0) / growth


def margin_bins(worst_shortfalls: Tensor, per_unit: int) -> Tensor:
    """Return each row's bin in a histogram of margins from 0 to 2, of 2·per_unit + 1 bins."""
    return (1 - worst_shortfalls).mul_(per_unit).clamp_(0, 2 * per_unit).long()


def best_scale(histogram: Tensor, squared_norm: Tensor, C: Any) -> tuple[Tensor, Tensor]:
    """Return the t in (0, 2] for which model / t has the lowest objective, and that objective.

    The last axis of `histogram` holds the rows' weight in each of the `margin_bins`.
    """
    bins = histogram.shape[-1]
    per_unit = bins // 2
    scales = torch.arange(1, bins, dtype=histogram.dtype, device=histogram.device) / per_unit
    objectives = squared_norm / (2 * scales.square()) + C * histogram.cumsum(-1)[..., :-1]
    objective, place = objectives.min(-1)
    return (place + 1).to(objective.dtype) / per_unit, objective
