"""What an iteration of the path and one of the finish share: from a working set to a new state."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchl01.solver.kernel.mixture import reweighted
from torchl01.solver.methods.choice import choose_method, is_small
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.problems import Problems
from torchl01.solver.scan import Scan
from torchl01.solver.state import State
from torchl01.solver.step import Point, Steps
from torchl01.solver.working_set import WorkingSet

_MOVES_PER_FACTOR = 8
"""A factorisation does about what so many gradient moves do. A finish that drags on shows its
problem to be ill-conditioned, so each of its iterations adds as many again."""
_SAMPLE_GROWTH = 2
"""At each iteration, as the working set thins out."""
_FIRST_ROWS_PER_CLASS = 100
"""A smaller sample would not place the classes."""


@dataclass(kw_only=True)
class Progress:
    """What the host knows of a run: plain values, which all its problems share."""

    pace: str | None
    """The name of the path's schedule; None if there is no path."""
    restarts: int = 1
    """Each problem is in the batch so many times in a row."""
    samples: bool = False
    """Whether the first working sets hold only a sample of the rows."""
    exact: bool = False
    """Whether all products are in float64."""
    iterations: int = 0
    stage: int = 0
    """How many iterations of the path have been taken."""
    finish_iterations: int = 0
    """How many iterations of the finish have been taken on all rows."""
    moves: int = 0
    """How often w and b were updated in the last iteration."""
    converged: bool = False
    """Whether that solved its working set."""
    best_mixture: Any = None
    """The kernels' shares at the best point."""

    def sample_rows(self, problems: Problems) -> float:
        """Return the size that the sample has grown to."""
        first = max(problems.feature_map.first_rows, _FIRST_ROWS_PER_CLASS * problems.classes)
        return first * _SAMPLE_GROWTH ** min(self.iterations, 40) if self.samples else math.inf


def scanned(problems: Problems, state: State, *, exact: bool) -> Scan:
    return Scan(problems, state.model, state.keys, state.multipliers, exact=exact)


def steps_on(
    working: WorkingSet,
    problems: Problems,
    state: State,
    progress: Progress,
    *,
    planned_steps: int,
    rough: bool,
) -> tuple[Steps, Point]:
    """Choose a method and its precision, and return its steps and the point that they start from.

    `rough` steps only choose rows, so float32 will do for them unless a Gram matrix is factorised.
    """
    feature_map, constraints = problems.feature_map, problems.constraints(working.keys)
    rows, active, patience = len(constraints.rows), working.keys.shape[1], math.inf
    if not is_small(problems):
        # Some of the constraints that are only watched will turn active.
        counts = torch.stack(
            [working.keys.new_full((), rows), (working.expected_active.sum(1).max() + active) // 2]
        )
        rows, active = problems.ranks.sum(counts).tolist()
        patience = _MOVES_PER_FACTOR * (1 + progress.finish_iterations)
    kind = choose_method(problems, rows=rows, active=active, moves=patience)
    if kind is FeatureSide and rough and not (feature_map.badly_scaled or feature_map.has_far_rows):
        dtype = torch.float32
    else:
        dtype = torch.float64 if kind.is_newton or progress.exact else feature_map.dtype

    operator = feature_map.operator(constraints, state.model, dtype)
    model, weights, sigma = operator.load(state.model), working.weights.to(dtype), state.sigma
    if not rough and progress.pace is not None:
        sigma = sigma.clamp_max(kind.max_sigma(progress.finish_iterations))
    scaled_duals = (working.multipliers / (working.weights * sigma)).nan_to_num_(0, 0)
    point = Point(model, 1 - operator.margins(model), scaled_duals.to(dtype), sigma.to(dtype))
    steps = Steps(
        kind(operator, planned_steps),
        weights,
        problems.ridge.to(dtype) if problems.has_ridge else None,
    )
    return reweighted(feature_map, steps, point)


def stored(working: WorkingSet, state: State, steps: Steps, point: Point) -> State:
    """Return the state at the point where some steps ended."""
    multipliers = steps.multipliers(point)
    return state._replace(
        model=steps.method.operator.store(point.model, multipliers),
        sigma=point.sigma.double(),
        keys=working.keys,
        multipliers=multipliers.double(),
    )


def with_best(scan: Scan, state: State, progress: Progress) -> tuple[State, Tensor]:
    """Score the scanned point at its best scale, and remember it if it is the best so far.

    Also return the rows that the best point keeps, if `state.kept` were the last one's.
    """
    scale, objective = scan.best_scale()
    better, feature_map = objective < state.best_objective, scan.problems.feature_map
    if isinstance(feature_map.kernel, list) and better:
        progress.best_mixture = feature_map.mixture
    state = state._replace(
        objective=objective,
        best_model=(scan.model / scale[..., None]).where(better[..., None], state.best_model),
        best_objective=objective.where(better, state.best_objective),
    )
    return state, (scan.worst <= 1 - scale).where(better, state.kept)
