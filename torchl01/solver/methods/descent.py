"""The w and b updates, (26) and (31) of Wang et al., taken together and with a line search."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchl01.solver.methods.base import Direction, Method, WorkingSet

SOLVED = 0.4
"""The share of the tolerance that a solve may use. Rounding and the last scaling need the rest."""
_FULL_STEPS, _ROUGH_STEPS, _ROUGH_GAIN = 30, 2, 0.2
"""The most Newton steps of a full solve and of a rough one, which need only cut its residual."""
_FULL_GRADIENT_STEPS = 30
_STEPS_A_WAIT = 3
"""A full solve by gradient steps looks at its residual once in so many."""
_PATIENCE = 3
"""Block pivoting gives way to the line search after so many steps that bring it no nearer."""
_LEAST_LENGTH = 1e-4
_SEARCHES, _SEARCHED = 8, 1e-2


@dataclass
class Descent:
    """Where the steps on one working set ended."""

    model: Tensor
    z: Tensor
    residual: float
    """The last one measured."""
    steps: int
    converged: bool

    @cached_property
    def active(self) -> Tensor:
        return (self.z > 0).nonzero()[:, 0]


def descend(method: Method) -> Descent:
    """Solve the method's working set: in full, or as roughly as its rules allow."""
    if method.newton:
        return _by_newton(method)
    return _by_gradient_in_full(method) if method.working.rules.in_full else _by_gradient(method)


def _gradient_step(method: Method, model: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The model and z after a step from the point last measured. It does not wait."""
    direction = method.direction(model, z)
    length = _Line(method.working, direction, z).rough_minimum()
    return model.addcmul(length, direction.change), z.addcmul(length, direction.margins, value=-1)


def _by_gradient(method: Method) -> Descent:
    """A fixed number of steps, so that only the last waits for the device."""
    working = method.working
    model, z, steps = working.model, working.z, working.rules.gradient_steps
    for step in range(steps):
        method.measure(model, working.stiffness * z.clamp_min(0))
        if step == steps - 1:
            residual = method.residual(model)
        model, z = _gradient_step(method, model, z)
    return Descent(model, z, residual, steps, residual <= SOLVED * working.tol)


def _by_gradient_in_full(method: Method) -> Descent:
    working = method.working
    model, z = working.model, working.z
    for step in range(_FULL_GRADIENT_STEPS + 1):
        method.measure(model, working.stiffness * z.clamp_min(0))
        if step % _STEPS_A_WAIT == 0:
            residual = method.residual(model)
            converged = residual <= SOLVED * working.tol
            if converged or step == _FULL_GRADIENT_STEPS:
                break
        model, z = _gradient_step(method, model, z)
    return Descent(model, z, residual, step, converged)


def _by_newton(method: Method) -> Descent:
    working = method.working
    model, z, in_full = working.model, working.z, working.rules.in_full
    limit, target = _FULL_STEPS if in_full else _ROUGH_STEPS, SOLVED * working.tol
    fewest, patience = math.inf, _PATIENCE if method.pivots else 0
    for step in range(limit):
        method.measure(model, working.stiffness * z.clamp_min(0))
        residual = method.residual(model)
        # Only a whole Gram-side step leaves no trace of rows that have left the active set.
        settled = step > 0 and residual <= target
        if settled and (method.whole or not method.pivots):
            return Descent(model, z, residual, step, True)
        if not step and not in_full:
            target = max(target, _ROUGH_GAIN * residual)
        direction = method.direction(model, z)
        if patience:
            changes = int(working.ranks.sum(((z > 0) != (z > direction.margins)).sum()))
            patience -= changes >= max(fewest, 1)
            fewest = min(fewest, changes)
        method.whole = whole = bool(patience) or settled
        length = 1.0 if whole else _Line(working, direction, z).minimum()
        if method.pivots and not whole and length < _LEAST_LENGTH:
            return Descent(model, z, residual, step, False)
        model, z = model.add(direction.change, alpha=length), z.sub(direction.margins, alpha=length)
    return Descent(model, z, residual, limit, False)


class _Line:
    """The objective along a direction. Its derivative is piecewise linear in the length."""

    def __init__(self, working: WorkingSet, direction: Direction, z: Tensor) -> None:
        self.ranks, self.z, self.moves = working.ranks, z, direction.margins
        self.terms = torch.stack([z, self.moves]).mul_(working.stiffness * self.moves)
        self.of_norm = torch.stack([-direction.slope, direction.curvature])

    def piece(self, reached: Tensor) -> Tensor:
        """The derivative's negated intercept and its slope, where z has `reached` these values."""
        active = torch.gt(reached, 0, out=torch.empty_like(reached))
        return self.ranks.sum(self.terms @ active).add_(self.of_norm)

    def rough_minimum(self) -> Tensor:
        """Two steps of Newton's method, without a wait for the device."""
        length = torch.div(*self.piece(self.z)).clamp_min_(0)
        length = torch.div(*self.piece(self.z.addcmul(length, self.moves, value=-1)))
        return length.clamp_min_(0).nan_to_num_(0, 0)

    def minimum(self) -> float:
        length = 1.0
        for _ in range(_SEARCHES):
            fall, curvature = self.piece(self.z.sub(self.moves, alpha=length)).tolist()
            previous, length = length, max(fall / curvature, 0.0) if curvature > 0 else 0.0
            if abs(length - previous) <= _SEARCHED * length:
                break
        return length
