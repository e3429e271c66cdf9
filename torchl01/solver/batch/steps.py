"""One ADMM step on every problem of a batch. None waits for the device, and each compiles whole.

Tensors are (problems, constraints), or (problems, 1) for a number that each problem has.
`weights` multiply σ for each constraint.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.solver.batch.line_search import Line, root_of
from torchl01.solver.batch.systems import System
from torchl01.solver.equations import in_band, next_scaled_duals, ridge_share
from torchl01.solver.settings import BatchSettings


class Point(NamedTuple):
    """The iterate."""

    model: Tensor
    shortfalls: Tensor
    scaled_duals: Tensor
    sigma: Tensor

    def z(self, ridge: Tensor | None) -> Tensor:
        """Return u - λa + a/σ."""
        z = self.shortfalls + self.scaled_duals
        return z if ridge is None else z - ridge_share(self.scaled_duals, self.sigma, ridge)


def path_step(
    system: System,
    point: Point,
    *,
    rows: int,
    weights: Tensor,
    ridge: Tensor | None,
    band: Tensor,
    growth: Tensor,
    factor: Any = None,
    settings: BatchSettings = BatchSettings(),
) -> tuple[Point, Any]:
    """Let the prox choose the rows, step w and b, update the multipliers, and raise σ.

    Returns the new point and the factorisation, which the next step
    may be given as `factor`.
    """
    z = point.z(ridge)
    by_row = z.unflatten(1, (-1, rows))
    kept = in_band(by_row, band)[:, None].expand_as(by_row).flatten(1)
    stiffness = kept * weights * point.sigma
    if factor is None:
        width = band * (settings.curvature_width / by_row.shape[1] ** 0.5)
        activity = (z / width + 0.5).clamp(0, 1)
        factor = system.factorise(stiffness * activity, settings.intercept_damping * point.sigma)

    change = system.solve(factor, system.descent(point.model, stiffness * z.clamp_min(0)))
    moves = system.margins(change)
    # A rough line search, as if the constraints that are active after a whole step always were.
    line = Line.along(system, point.model, change, z=z, moves=moves)
    length = root_of(line.piece(stiffness * (z > moves))).clamp(0, settings.max_length)

    reached = z.addcmul(length, moves, value=-1).clamp_min(0)
    damped = torch.lerp(point.scaled_duals, reached, settings.dual_step)
    moved = Point(
        model=point.model.addcmul(length, change),
        shortfalls=point.shortfalls.addcmul(length, moves, value=-1),
        scaled_duals=next_scaled_duals(damped * kept, growth),
        sigma=point.sigma * growth,
    )
    return moved, factor


def newton_step(
    system: System,
    point: Point,
    *,
    weights: Tensor,
    ridge: Tensor | None,
    settings: BatchSettings = BatchSettings(),
) -> tuple[Point, Tensor, Tensor]:
    """Step w and b for fixed rows and multipliers, with an exact line search.

    Returns the new point, its z, and whether the step has
    solved the working set.
    """
    z, stiffness = point.z(ridge), point.sigma * weights
    curvature = stiffness * (z > 0)
    factor = system.factorise(curvature, settings.intercept_damping * point.sigma)
    change = system.solve(factor, system.descent(point.model, curvature * z))
    moves = system.margins(change)
    length = Line.along(system, point.model, change, z=z, moves=moves).minimum(stiffness, curvature)
    moved = Point(
        model=point.model.addcmul(length, change),
        shortfalls=point.shortfalls.addcmul(length, moves, value=-1),
        scaled_duals=point.scaled_duals,
        sigma=point.sigma,
    )
    solved = (length - 1).abs() < settings.settled_length
    return moved, z.addcmul(length, moves, value=-1), solved


def finish_step(
    system: System,
    point: Point,
    *,
    weights: Tensor,
    ridge: Tensor | None,
    growth: Tensor,
    settings: BatchSettings = BatchSettings(),
) -> Point:
    """Take a `newton_step`. Where it solves the working set, update the multipliers and raise σ."""
    point, z, solved = newton_step(system, point, weights=weights, ridge=ridge, settings=settings)
    return Point(  # torch 2.9 cannot compile `_replace`.
        model=point.model,
        shortfalls=point.shortfalls,
        scaled_duals=torch.where(solved, next_scaled_duals(z, growth), point.scaled_duals),
        sigma=torch.where(solved, point.sigma * growth, point.sigma),
    )
