"""The ADMM's steps on one working set. Numbers refer to the equations of Wang et al.

One step, for shortfalls u = 1 - margin, multipliers a and a ridge λ:

    z = u - λa + a/σ                                  `Steps.z`
    a row is kept if ‖z₊‖ ≤ √(2C/σ)       (12), (23)  `Steps.on_the_path`
    (w, b) ← argmin ½‖w‖² + σ/2·Σ (z₊)²   (26), (31)  `Method.descend`, over the kept rows
    a ← (a + η·σ·(z - a/σ))₊              (32)        `Steps.on_the_path`; `Steps.updated` at η = 1

The paper's working set (23) is the kept rows with z > 0. Its variable u of (25) is 0 there and z
elsewhere, so it is never stored: the terms (z₊)² are all that it leaves.
Under a ridge σ ends at 1/λ. There z is u, and a row's band is √(2λC) for its own λ and C.

Tensors are (problems, constraints), or (problems, 1) for a number that each problem has. No step
looks at a result, though a large factorisation may wait once for its size.
"""

from typing import NamedTuple

from torch import Tensor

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
        if self.ridge is None:
            return point.shortfalls + point.scaled_duals
        return point.shortfalls + point.scaled_duals * (1 - self.ridge * point.sigma)

    def multipliers(self, point: Point) -> Tensor:
        return point.scaled_duals * self.weights * point.sigma

    def on_the_path(
        self, point: Point, *, squared_band: Tensor, growth: Tensor, factorise: bool
    ) -> Point:
        """Let the prox choose the rows, move w and b, update the multipliers, and raise σ."""
        method, z = self.method, self.z(point)
        constraints = method.operator.constraints
        kept = constraints.squared_row_norms(z) <= squared_band
        stiffness = self.weights * kept * point.sigma
        if factorise:
            rivals = max(constraints.width - 1, 1)
            activity = (z * (squared_band * (_ACTIVE_WIDTH**2 / rivals)).rsqrt_()).add_(0.5)
            method.factorise(stiffness * activity.clamp_(0, 1), point.sigma)
        model, moved_z = method.descend(point.model, z, stiffness, rough=True)

        scaled_duals = point.scaled_duals.lerp(moved_z, method.eta).clamp_min(0)
        return Point(
            model=model,
            shortfalls=point.shortfalls + (moved_z - z),
            scaled_duals=scaled_duals * kept / growth,
            sigma=point.sigma * growth,
        )

    def with_rows_fixed(self, point: Point, *, factorise: bool) -> tuple[Point, Tensor]:
        """Move w and b. Also return which problems have solved their working set by that.

        Newton's method factorises for every move, and another only if told to `factorise`.
        """
        method, z, stiffness = self.method, self.z(point), self.weights * point.sigma
        if factorise or method.is_newton:
            method.factorise(stiffness * (z > -method.nearly_active), point.sigma)
        model, moved_z = method.descend(point.model, z, stiffness, rough=False)
        moved = Point(model, point.shortfalls + (moved_z - z), point.scaled_duals, point.sigma)
        return moved, method.has_solved()

    def updated(self, point: Point) -> Point:
        """Return the point with the multipliers that a whole update gives: a = σ·z₊."""
        return point._replace(scaled_duals=self.z(point).clamp_min(0))
