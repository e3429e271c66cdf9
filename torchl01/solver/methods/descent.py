"""The w and b updates, (26) and (31) of Wang et al., taken together and with a line search."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchl01.solver.methods.base import Direction, Method, WorkingSet


@dataclass(kw_only=True)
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
        """The places of the constraints with z > 0."""
        return (self.z > 0).nonzero()[:, 0]


def descend(method: Method) -> Descent:
    """Solve the method's working set: in full, or as roughly as its rules allow."""
    if method.newton:
        return _newton_solve(method)
    if method.working.rules.full_solve:
        return _full_gradient_solve(method)
    return _rough_gradient_solve(method)


def _gradient_step(method: Method, model: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the model and z after a step along the last gradient. It does not wait."""
    direction = method.direction(model, z)
    length = _LineSearch(method.working, direction, z).rough_minimum()
    return model.addcmul(length, direction.change), z.addcmul(length, direction.margins, value=-1)


def _rough_gradient_solve(method: Method) -> Descent:
    """Take a fixed number of steps, so that only the last waits for the device."""
    working = method.working
    model, z, steps = working.model, working.z, working.rules.gradient_steps
    for step in range(steps):
        method.take_gradient(model, working.stiffness * z.clamp_min(0))
        if step == steps - 1:
            residual = method.residual(model)
        model, z = _gradient_step(method, model, z)
    converged = residual <= working.solved_tol
    return Descent(model=model, z=z, residual=residual, steps=steps, converged=converged)


def _full_gradient_solve(method: Method) -> Descent:
    """Take steps until the residual is small, looking at it only now and then."""
    working, settings = method.working, method.working.settings.descent
    model, z = working.model, working.z
    for step in range(settings.full_gradient_steps + 1):
        method.take_gradient(model, working.stiffness * z.clamp_min(0))
        out_of_steps = step == settings.full_gradient_steps
        if step % settings.steps_per_check == 0 or out_of_steps:
            residual = method.residual(model)
            converged = residual <= working.solved_tol
            if converged or out_of_steps:
                break
        model, z = _gradient_step(method, model, z)
    return Descent(model=model, z=z, residual=residual, steps=step, converged=converged)


def _newton_solve(method: Method) -> Descent:
    """Take Newton steps: whole ones while pivoting gains, and otherwise with a line search."""
    working, settings = method.working, method.working.settings.descent
    model, z, full_solve = working.model, working.z, working.rules.full_solve
    max_steps = settings.full_newton_steps if full_solve else settings.rough_newton_steps
    target = working.solved_tol
    fewest_changes = math.inf
    patience = settings.pivot_patience if method.pivots else 0
    for step in range(max_steps):
        method.take_gradient(model, working.stiffness * z.clamp_min(0))
        residual = method.residual(model)
        # Only a whole Gram-side step leaves no trace of rows that have left the active set.
        settled = step > 0 and residual <= target
        if settled and (method.took_whole_step or not method.pivots):
            return Descent(model=model, z=z, residual=residual, steps=step, converged=True)
        if step == 0 and not full_solve:
            target = max(target, settings.rough_gain * residual)
        direction = method.direction(model, z)
        if patience:
            changes = int(working.ranks.sum(((z > 0) != (z > direction.margins)).sum()))
            if changes >= max(fewest_changes, 1):
                patience -= 1
            fewest_changes = min(fewest_changes, changes)
        method.took_whole_step = patience > 0 or settled
        length = 1.0 if method.took_whole_step else _LineSearch(working, direction, z).minimum()
        if method.pivots and length < settings.min_step_length:
            return Descent(model=model, z=z, residual=residual, steps=step, converged=False)
        model = model.add(direction.change, alpha=length)
        z = z.sub(direction.margins, alpha=length)
    return Descent(model=model, z=z, residual=residual, steps=max_steps, converged=False)


class _LineSearch:
    """The objective along a direction. Its derivative is piecewise linear in the length."""

    def __init__(self, working: WorkingSet, direction: Direction, z: Tensor) -> None:
        self.ranks, self.z, self.moves = working.ranks, z, direction.margins
        self.settings = working.settings.descent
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
        """Return the best length, by Newton's method on the derivative."""
        length = 1.0
        for _ in range(self.settings.line_search_steps):
            fall, curvature = self.piece(self.z.sub(self.moves, alpha=length)).tolist()
            previous = length
            length = max(fall / curvature, 0.0) if curvature > 0 else 0.0
            if abs(length - previous) <= self.settings.line_search_tolerance * length:
                break
        return length
