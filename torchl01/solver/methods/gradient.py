"""Nonlinear conjugate gradient, for large working sets: two products with their rows a move."""

from torch import Tensor

from torchl01.solver.methods.base import Method, Operator, Shape
from torchl01.solver.methods.class_blocks import ClassBlocks

_RANK_PER_STEP = 8
"""Of the preconditioner's blocks, whose making then costs about a third of the planned steps."""
_MAX_RANK = 64
"""A higher one costs as much as the moves that it saves."""
_MAX_BLOCK_ENTRIES = 1 << 24
"""Of all blocks. With very many classes the rank is lowered to fit."""
_FIRST_SIGMA = 15.0
"""Of a hard margin's finish. At a larger one w is slow, and at a smaller the multipliers."""
_MAX_MOMENTUM = 1.5
"""After an update of the multipliers the gradient jumps, and the last direction must not win."""


class Gradient(Method):
    """The directions are Polak and Ribière's."""

    eta = 1.0
    moves = 4
    is_newton = False
    nearly_active = 0.02

    def __init__(self, operator: Operator, planned_steps: int) -> None:
        super().__init__(operator, planned_steps)
        self.last: tuple[Tensor, Tensor, Tensor] | None = None
        slots = operator.constraints.slots
        self.length = slots.new_ones(len(slots), 1, dtype=operator.dtype)

    @staticmethod
    def cost(shape: Shape) -> float:
        """Two products, which for few classes wait for the memory."""
        return 2 * shape.rows * shape.row_entries * (shape.width + 12)

    @staticmethod
    def max_sigma(iterations: int) -> float:
        return _FIRST_SIGMA * 3.0 ** min(iterations, 20)

    def factorise(self, curvature: Tensor, sigma: Tensor) -> None:
        basis = self.operator.basis(min(_RANK_PER_STEP * self.planned_steps, _MAX_RANK))
        entries = len(curvature) * self.operator.constraints.width * basis.probes.shape[1]
        rank = max(_MAX_BLOCK_ENTRIES // max(entries, 1), 1)
        basis = basis._replace(probes=basis.probes[-rank:])
        self.blocks, self.last = ClassBlocks.of(self.operator, basis, curvature), None

    def divide(self, descent: Tensor) -> Tensor:
        return self.blocks.divide(descent)

    def direction(self, descent: Tensor) -> Tensor:
        inner, change = self.operator.full_inner, super().direction(descent)
        energy = inner(descent, change)
        if self.last is not None:
            last_descent, last_energy, last_change = self.last
            momentum = (energy - inner(last_descent, change)) / last_energy
            change.addcmul_(
                momentum.nan_to_num_(0).clamp_(0, _MAX_MOMENTUM)[..., None], last_change
            )
        self.last = descent, energy, change
        return change

    def search_plan(self, z: Tensor, *, rough: bool) -> tuple[Tensor | None, int]:
        return self.length, 2

    def has_solved(self) -> Tensor:
        """Always. At a moderate σ, w and the multipliers converge soonest side by side."""
        return self.length >= 0

    def stationarity(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """Return that before the last move, which costs no product."""
        assert self.last is not None
        return self.operator.relative_norm(self.last[0], model)
