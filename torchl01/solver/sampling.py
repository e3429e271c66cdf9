"""The sample on which a path begins if its working set would exceed the feature map's capacity.

With a given C, that makes a fit of a million rows five times faster. A sample's size is the number
of rows that each class puts in it, and None stands for all rows.
"""

from torch import Tensor

from torchl01.data.folds import stratified_sample
from torchl01.solver.problem import Problem
from torchl01.solver.state import State


def sample(problem: Problem, per_class: int) -> tuple[Tensor, Tensor]:
    """Return up to about `per_class` rows of each class, and the weights that stand for all."""
    shares = (per_class / problem.class_sizes.double()).clamp_max(1)
    rows, weights = stratified_sample(problem.labels, shares)
    if problem.weights is not None:
        weights = weights * problem.weights[rows]
    return rows, weights


def rows_per_class(problem: Problem, rows: int) -> int:
    """Return each class's part of a sample of so many rows."""
    return max(rows // problem.classes, problem.settings.sampling.min_rows_per_class)


def opening_sample_size(problem: Problem, rivals: int) -> int | None:
    """Return the size that fills a first working set in which each row has so many constraints."""
    rows = problem.capacity() // rivals
    if rows >= problem.total_rows:
        return None
    return _unless_nearly_all(problem, rows_per_class(problem, rows))


def grow_sample(problem: Problem, state: State, working_size: int, *, late: bool = False) -> None:
    """Grow the sample by the room that the working set left. If `late`, grow it in any case."""
    if state.sample_per_class is None:
        return
    settings = problem.settings.sampling
    room = problem.capacity(len(state.history)) / max(working_size, 1)
    min_growth = settings.min_late_growth if late else 1.0
    growth = min(max(room, min_growth), settings.max_growth)
    state.sample_per_class = _unless_nearly_all(problem, state.sample_per_class * growth)


def _unless_nearly_all(problem: Problem, per_class: float) -> int | None:
    largest_class = int(problem.class_sizes.max())
    if per_class < problem.settings.sampling.max_share * largest_class:
        return int(per_class)
    return None
