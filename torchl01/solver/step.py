"""The ADMM's steps on one working set. `equations.py` lists what they compute.

Tensors are (problems, constraints), or (problems, 1) for a number that each problem has. No step
looks at a result, though a large factorisation may wait once for its size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.solver.equations import in_band, next_scaled_duals, offsets_of
from torchl01.solver.methods.base import Method

_ACTIVE_WIDTH = 2.0
"""In bands, on the path. Over this width around z = 0 a constraint's curvature fades in, so that a
step heeds the constraints that it is about to break."""


class Point(NamedTuple):
    """The iterate, in the operator's own layout and precision."""

    model: Tensor
    shortfalls: Tensor
    scaled_duals: Tensor
    """Each multiplier over its constraint's penalty, σ times its weight."""
    sigma: Tensor


class Steps(NamedTuple):
    """Takes steps by a method, on constraints whose penalty is σ times their `weights`."""

    method: Method
    weights: Tensor
    ridge: Tensor | None

    def z(self, point: Point) -> Tensor:
        return point.shortfalls + offsets_of(point.scaled_duals, point.sigma, self.ridge)

    def multipliers(self, point: Point) -> Tensor:
        return point.scaled_duals * self.weights * point.sigma

    def on_the_path(
        self, point: Point, *, squared_band: Tensor, growth: Tensor, factorise: bool
    ) -> Point:
        """Let the prox choose the rows, move w and b, update the multipliers, and raise σ."""
        method, z = self.method, self.z(point)
        constraints = method.operator.constraints
        kept = in_band(constraints.squared_row_norms(z), squared_band)
        stiffness = self.weights * kept * point.sigma
        if factorise:
            rivals = max(constraints.width - 1, 1)
            activity = (z * (squared_band * (_ACTIVE_WIDTH**2 / rivals)).rsqrt_()).add_(0.5)
            method.factorise(stiffness * activity.clamp_(0, 1), point.sigma)
        model, moved_z = method.descend(point.model, z, stiffness, rough=True)

        scaled_duals = next_scaled_duals(point.scaled_duals, moved_z, eta=method.eta)
        return Point(
            model=model,
            shortfalls=point.shortfalls + (moved_z - z),
            scaled_duals=scaled_duals * kept / growth,
            sigma=point.sigma * growth,
        )

    def with_rows_fixed(self, point: Point, *, factorise: bool) -> tuple[Point, Tensor]:
        """Move w and b. Also return which problems have solved their working set by that."""
        method, z, stiffness = self.method, self.z(point), self.weights * point.sigma
        if factorise:
            method.factorise(stiffness * (z > -method.nearly_active), point.sigma)
        model, moved_z = method.descend(point.model, z, stiffness, rough=False)
        moved = Point(model, point.shortfalls + (moved_z - z), point.scaled_duals, point.sigma)
        return moved, method.has_solved()

    def updated(self, point: Point) -> Point:
        """Return the point with the multipliers that a whole update gives."""
        return point._replace(scaled_duals=next_scaled_duals(point.scaled_duals, self.z(point)))

    def with_new_multipliers(self, point: Point, *, where: Tensor, growth: Tensor) -> Point:
        """Update the multipliers of some problems, and multiply their σ by `growth`."""
        scaled_duals = (self.updated(point).scaled_duals / growth).where(where, point.scaled_duals)
        sigma = torch.where(where, point.sigma * growth, point.sigma)
        return Point(point.model, point.shortfalls, scaled_duals, sigma)
