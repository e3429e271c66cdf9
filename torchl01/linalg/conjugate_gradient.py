"""Preconditioned conjugate gradient for linear systems."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def conjugate_gradient(
    apply: Map,
    precondition: Map,
    right: Tensor,
    *,
    inner: Callable[[Tensor, Tensor], Tensor],
    max_steps: int,
) -> tuple[Tensor, Tensor]:
    """Solve `apply(x) = right` for a positive definite map. Return x and `apply(x)`.

    Args:
        apply: Multiplies by the matrix.
        precondition: Multiplies by an estimate of its inverse.
        right: The right-hand side.
        inner: The inner product. To solve several systems at once it gives a number for each,
            shaped to broadcast against `right`.
        max_steps: The products to take. It never stops early, so no step waits for the device.
    """
    solution, image, direction = right.new_zeros(3, *right.shape)
    last_energy = right.new_ones(())
    for _ in range(max_steps):
        residual = right - image
        scaled = precondition(residual)
        energy = inner(residual, scaled)
        direction = torch.addcmul(scaled, energy / last_energy, direction)
        direction_image = apply(direction)
        curvature = inner(direction, direction_image)
        length = torch.where(curvature > 0, energy / curvature, 0.0)
        solution.addcmul_(length, direction)
        image.addcmul_(length, direction_image)
        last_energy = energy.abs().clamp_min(torch.finfo(right.dtype).tiny ** 0.5)
    return solution, image
