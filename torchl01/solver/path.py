"""An iteration of the path, on which a squared hinge hardens into the 0/1 loss."""

from torch import Tensor

from torchl01.solver import schedule, working_set
from torchl01.solver.iteration import Progress, scanned, steps_on, stored, with_best
from torchl01.solver.methods.choice import is_small
from torchl01.solver.scan import Scan
from torchl01.solver.state import State
from torchl01.solver.step import Point, Steps
from torchl01.solver.working_set import SLACK, WorkingSet

_CAPPED_STAGES = 4
"""In these the band is wide, and a sample may stay as small as the memory demands. Later it would
give up all the rows that it leaves out."""
_STEPS_PER_FACTOR = 2
"""On the path the curvature changes so slowly that a factor serves several steps."""
_START_MOVES = (5, 12)
"""Their range. A path from an unsolved start gives up good rows for good."""
_ROUGH_START = 3.0
"""Within that range, the start goes on while a problem's gradient is so many times ‖w‖."""


def walk(scan: Scan, state: State, progress: Progress, restarts: Tensor) -> tuple[Scan, State]:
    """Take the next stage from a scanned point. One that needs no more is marked as solved."""
    problems, pace = scan.problems, progress.pace
    assert pace is not None
    stage = schedule.stages_of(pace)[progress.stage]
    if stage.round and not stage.steps.start:
        state = state._replace(model=state.best_model)
        scan = scanned(problems, state, exact=progress.exact)
    sigmas, squared_bands = schedule.sigmas_and_bands(
        problems, pace_name=pace, stage=stage, restarts=restarts
    )
    state = state._replace(sigma=sigmas[:, :1])
    working = _working_set(scan, squared_bands[:, :1].sqrt(), progress)
    if not stage.steps.start:  # A round begins without multipliers.
        working = working._replace(multipliers=0 * working.multipliers)
    steps, point = steps_on(working, problems, state, progress, planned_steps=2, rough=True)

    if stage.steps:
        growths, squared_bands = (
            each.to(point.sigma) for each in (sigmas[:, 1:] / sigmas[:, :-1], squared_bands)
        )
        for step in range(len(stage.steps)):
            point = steps.on_the_path(
                point,
                squared_band=squared_bands[:, step, None],
                growth=growths[:, step, None],
                factorise=step % _STEPS_PER_FACTOR == 0 if steps.method.is_newton else not step,
            )
        progress.moves = len(stage.steps) * steps.method.moves
    else:
        point, progress.moves = _convex_start(steps, point)

    state = stored(working, state, steps, point)
    if len(problems) <= progress.restarts:  # Only a single problem keeps a history.
        stationarity = steps.method.stationarity(point.model, steps.multipliers(point))
        gap = problems.ranks.row_maxima(point.shortfalls.abs() * (state.multipliers > 0))
        state = state._replace(stationarity=stationarity.double(), gap=gap.double())
    scan = scanned(problems, state, exact=progress.exact)
    state, kept = with_best(scan, state, progress)
    if stage.steps:
        return scan, state._replace(kept=kept)
    resting = _is_at_rest(scan, state.sigma)
    return scan, state._replace(kept=kept | resting, solved=resting)


def _working_set(scan: Scan, band: Tensor, progress: Progress) -> WorkingSet:
    problems = scan.problems
    # No step of the start has a prox, so a warm one first gives up the rows beyond its band.
    weights = problems.weights if progress.stage else problems.weights * (scan.worst <= band)
    if is_small(problems):
        return working_set.everything(scan, weights=weights)
    # Several problems share each product with all rows, so for them a watched row costs little.
    slack = band
    if len(problems) == 1:
        slack = (band / 2).clamp_max(SLACK if progress.stage else 2 * SLACK)
    max_rows = progress.sample_rows(problems)
    if progress.stage < _CAPPED_STAGES:
        max_rows = min(max_rows, problems.feature_map.max_rows)
    return working_set.near_the_margin(
        scan,
        weights=weights * (scan.worst <= band + slack),
        slack=slack,
        max_rivals=schedule.MAX_RIVALS,
        max_rows=max_rows,
    )


def _convex_start(steps: Steps, point: Point) -> tuple[Point, int]:
    """Descend on the squared hinge of all rows. Return the point, and the number of moves."""
    method, moves, going = steps.method, 0, None
    while moves < _START_MOVES[1] and (going is None or going.any()):
        moved, _ = steps.with_rows_fixed(point, factorise=not moves)
        if going is not None:  # A problem's path should not depend on the others in its batch.
            moved = moved._replace(
                model=moved.model.where(going[..., None], point.model),
                shortfalls=moved.shortfalls.where(going, point.shortfalls),
            )
        point, moves = moved, moves + method.moves
        if moves >= _START_MOVES[0]:
            multipliers = steps.multipliers(steps.updated(point))
            going = method.stationarity(point.model, multipliers) > _ROUGH_START
    return steps.updated(point), moves


def _is_at_rest(scan: Scan, sigma: Tensor) -> Tensor:
    """(problems, 1): whether after the start all rows are so cheap that none will be given up.

    A constraint whose multiplier a brings it to 1 - u needs about a / (1 - u) to reach the margin,
    and a row's part of ½‖w‖² is then half of that. Where the active rows outnumber the weights,
    their multipliers end up on a few of them.
    """
    problems, ranks = scan.problems, scan.problems.ranks
    costs = ranks.row_maxima(scan.norms / (1 - scan.worst).clamp_min(0)) * sigma / 2
    active = ranks.sum((scan.worst > 0).sum(1, keepdim=True))
    crowding = (active / (problems.feature_map.size + 1)).clamp_min(1)
    return costs * crowding < problems.C
