"""The w and b updates, (26) and (31) of Wang et al., taken together and with a line search."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.solver.methods.base import Direction, Method, WorkingSet

SOLVED = 0.4
"""The share of the tolerance that a solve may use. Rounding and the last scaling need the rest."""
_FULL_STEPS, _ROUGH_STEPS, _ROUGH_GAIN = 30, 2, 0.2
"""The most Newton steps of a full solve and of a rough one, which need only cut its residual."""
_PATIENCE = 3
"""Block pivoting gives way to the line search after so many steps that bring it no nearer."""
_LEAST_LENGTH = 1e-4
_SEARCHES, _ROUGH_SEARCHES, _SEARCHED = 8, 2, 1e-2


class Descent(NamedTuple):
    """Where the steps on one working set ended."""

    model: Tensor
    z: Tensor
    residual: float
    """The last one measured."""
    steps: int
    converged: bool


def descend(method: Method) -> Descent:
    """Solve the method's working set: in full, or as roughly as its rules allow."""
    return _by_newton(method) if method.newton else _by_gradient(method)


def _by_gradient(method: Method) -> Descent:
    """A fixed number of steps, so that only the last waits for the device."""
    working = method.working
    model, z, steps = working.model, working.z, working.rules.gradient_steps
    for step in range(steps):
        method.measure(model, working.stiffness * z.clamp_min(0))
        if step == steps - 1:
            residual = method.residual(model)
        direction = method.direction(model, z)
        model, z = _moved(model, z, direction, _line_search(working, direction, z, False))
    return Descent(model, z, residual, steps, residual <= SOLVED * working.tol)


def _by_newton(method: Method) -> Descent:
    working = method.working
    model, z, in_full = working.model, working.z, working.rules.in_full
    limit, target = _FULL_STEPS if in_full else _ROUGH_STEPS, SOLVED * working.tol
    fewest, patience, whole = math.inf, _PATIENCE if method.pivots else 0, False
    for step in range(limit):
        method.measure(model, working.stiffness * z.clamp_min(0))
        residual = method.residual(model)
        # Only a whole Gram-side step leaves no trace of rows that have left the active set.
        settled = step > 0 and residual <= target
        if settled and (whole or not method.pivots):
            return Descent(model, z, residual, step, True)
        if not step and not in_full:
            target = max(target, _ROUGH_GAIN * residual)
        direction = method.direction(model, z)
        if patience:
            changes = int(working.ranks.sum(((z > 0) != (z > direction.margins)).sum()))
            patience -= changes >= max(fewest, 1)
            fewest = min(fewest, changes)
        whole = bool(patience) or settled
        length = z.new_ones(()) if whole else _line_search(working, direction, z, True)
        if method.pivots and not whole and length < _LEAST_LENGTH:
            return Descent(model, z, residual, step, False)
        model, z = _moved(model, z, direction, length)
    return Descent(model, z, residual, limit, False)


def _moved(model: Tensor, z: Tensor, direction: Direction, length: Tensor) -> tuple[Tensor, Tensor]:
    return model.addcmul(length, direction.change), z.addcmul(length, direction.margins, value=-1)


def _line_search(working: WorkingSet, direction: Direction, z: Tensor, newton: bool) -> Tensor:
    """Minimise along the direction, by Newton's method on the piecewise linear derivative."""
    moves = direction.margins
    terms = torch.stack([z, moves]).mul_(working.stiffness * moves)
    of_norm = torch.stack([-direction.slope, direction.curvature + 1e-300])
    length = z.new_ones(())
    for search in range(_SEARCHES if newton else _ROUGH_SEARCHES):
        reached = z.addcmul(length, moves, value=-1) if newton or search else z
        slope, curvature = working.ranks.sum(terms @ reached.clamp_min(0).sign_()).add_(of_norm)
        previous, length = length, (slope / curvature).clamp_min_(0)
        if newton and abs(length - previous) <= _SEARCHED * length:
            break
    return length
