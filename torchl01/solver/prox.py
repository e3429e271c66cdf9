"""The proximal map of the 0/1 loss. Numbers refer to Wang et al."""

import torch
from torch import Tensor


def in_band(z: Tensor, band: float | Tensor) -> Tensor:
    """Which rows of `z` cost less to pull to the margin than to give up, for band = √(2C/σ)."""
    return torch.linalg.vector_norm(z.clamp_min(0), dim=1) <= band


def prox(z: Tensor, band: float | Tensor) -> Tensor:
    """Equation (12), by rows: the v that minimises C·[v has a positive entry] + σ/2·‖v - z‖²."""
    return torch.where(in_band(z, band)[:, None], z.clamp_max(0), z)
