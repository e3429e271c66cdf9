"""Preconditioned conjugate gradient, which knows only a matrix-vector function."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def conjugate_gradient(
    apply: Map,
    precondition: Map,
    right: Tensor,
    *,
    total: Map,
    tolerance: float,
    limit: int,
) -> Tensor:
    """Solve `apply(x) = right` until no residual exceeds `tolerance`, or for `limit` steps.

    `total` adds up a scalar over the processes that each hold a part of the vectors.
    """
    solution, residual = torch.zeros_like(right), right.clone()
    direction, last_energy = torch.zeros_like(right), right.new_ones(())
    for _ in range(limit):
        if not total((residual.abs() > tolerance).sum()):
            break
        scaled = precondition(residual)
        energy = total(residual @ scaled)
        direction = torch.addcmul(scaled, energy / last_energy, direction)
        image = apply(direction)
        curvature = total(direction @ image)
        length = torch.where(curvature > 0, energy / curvature, 0.0)
        solution.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        last_energy = energy.abs().clamp_min(1e-300)
    return solution
