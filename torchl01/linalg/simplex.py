"""A small convex quadratic programme on the probability simplex."""

import torch
from torch import Tensor


def minimise_on_simplex(hessian: Tensor, gradient: Tensor, start: Tensor) -> Tensor:
    """Minimise <gradient, d - start> + ½(d - start)ᵀ·hessian·(d - start) by an active-set method.

    `hessian` must be positive definite. Entries at their bound come back as exact zeros.
    """
    point, free = start.clone(), start > 0
    for _ in range(5 * len(point)):
        slope = gradient + hessian @ (point - start)
        index = free.nonzero()[:, 0]
        right = torch.stack([slope[index], torch.ones_like(slope[index])], 1)
        pull, ones = torch.linalg.solve_ex(hessian[index][:, index], right).result.T
        level = pull.sum() / ones.sum()
        move = level * ones - pull
        room = torch.where(move < 0, -point[index] / move, torch.inf)
        if room.min() < 1:
            point[index] += room.min() * move
            blocked = index[room.argmin()]
            point[blocked], free[blocked] = 0.0, False
            continue
        point[index] += move
        excess = (gradient + hessian @ (point - start) - level).masked_fill(free, torch.inf)
        if not excess.min() < -1e-9 * gradient.abs().max():
            break
        free[excess.argmin()] = True
    point = point.clamp_min(0)
    return point / point.sum()
