"""Which method solves a working set. Costs are estimates, in float32 multiply-adds."""

import math

from torchl01.solver.methods.base import Method, Shape
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.methods.gradient import Gradient
from torchl01.solver.methods.gram_side import GramSide
from torchl01.solver.problems import Problems

MAX_SMALL_COST = 2e8
"""Of a factor with all of a problem's constraints. A dearer problem needs working sets."""
CALL_COST = 6e7
"""The calls of one move take as long as so many multiply-adds. A batch shares them."""
_MAX_COPY = 1 << 23
"""Entries of the rows that the feature side may copy, unless no other method would do."""
_BADLY_SCALED_DISCOUNT = 100
"""Only the feature side is blind to the columns' units, and so worth so much more for such rows."""


def factor_costs(shape: Shape) -> dict[type[Method], float]:
    """Return what one problem's factor costs, by each method that makes one."""
    return {kind: kind.cost(shape) for kind in (FeatureSide, GramSide)}


def _shape_of(problems: Problems, *, rows: int, active: int) -> Shape:
    feature_map = problems.feature_map
    return Shape(
        rows=rows,
        active=active,
        width=problems.width,
        columns=feature_map.size if feature_map.kernel is None else None,
        row_entries=feature_map.row_entries or rows,
        sharded=problems.ranks.size > 1,
    )


def whole_factor_cost(problems: Problems) -> float:
    """Return the cost of the cheaper factor with all of one problem's constraints."""
    rows = problems.total_rows
    shape = _shape_of(problems, rows=rows, active=rows * (problems.classes - 1))
    return min(factor_costs(shape).values())


def is_small(problems: Problems) -> bool:
    """Whether every step can factorise all constraints. That needs one kernel, and one process."""
    alone = problems.ranks.size == 1 and not isinstance(problems.feature_map.kernel, list)
    return alone and whole_factor_cost(problems) <= MAX_SMALL_COST


def choose_method(problems: Problems, *, rows: int, active: int, moves: float) -> type[Method]:
    """Return the cheaper factorisation, unless that costs more than so many gradient `moves`.

    `rows` and `active` count the working set's rows and its active constraints.
    """
    shape = _shape_of(problems, rows=rows, active=active)
    costs = factor_costs(shape)
    if problems.feature_map.badly_scaled:
        costs[FeatureSide] /= _BADLY_SCALED_DISCOUNT
    elif moves < math.inf and len(problems) * rows * problems.feature_map.size > _MAX_COPY:
        costs[FeatureSide] = math.inf
    cheaper = min(costs, key=costs.__getitem__)
    move = Gradient.cost(shape._replace(width=shape.width * len(problems))) + CALL_COST
    return cheaper if len(problems) * costs[cheaper] <= moves * move else Gradient
