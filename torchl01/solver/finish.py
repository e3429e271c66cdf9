"""An iteration of the finish, which solves the SVM of the kept rows to the tolerance.

Under a hard margin those rows are the ones that the path's best point keeps. Under a ridge, σ ends
at 1/λ, where the step's penalty is the loss itself. The proximal step then goes on choosing them.
"""

import math

import torch
from torch import Tensor

from torchl01.solver.iteration import Progress, scanned, steps_on, stored, with_best
from torchl01.solver.kernel.mixture import imbalance
from torchl01.solver.methods.choice import is_small
from torchl01.solver.problems import Problems
from torchl01.solver.scan import Scan
from torchl01.solver.state import State
from torchl01.solver.step import Point, Steps
from torchl01.solver.working_set import SLACK, near_the_margin

_MAX_STEPS = (2, 3, 6, 25)
"""In each iteration, and then in all later ones. The first working sets are soon out of date."""
_MOVES_PER_CHECK = 4
"""A look at the residuals waits for the device."""
_FIRST_RIVALS = 64
"""A row brings so many constraints at first, and twice as many in each later iteration."""
_RELATIVE_SIGMAS = (100.0, 1e7)
"""Where σ begins, and its limit, in typical multipliers. At a larger σ, a step gains only one
constraint of the support. Beyond the limit, rounding would show in the multipliers."""
_SIGMA_GROWTH = 3.0
"""Where the multipliers lag behind w."""
_NEGLIGIBLE_COST = 0.1
"""Of a typical multiplier, or of C. A row that costs less is not held at its margin."""
SLOW_ITERATIONS = 12
"""Nearly every finish is done by then. One that is not may be held up by rounding, and turns to
float64. A restart is then abandoned if another is solved, and so is a polish."""


def begin(problems: Problems, state: State, progress: Progress) -> State:
    """Go from the path's end to its best point. A problem that left the path stays where it is."""
    stays = state.solved | (state.objective <= state.best_objective)
    if progress.best_mixture is not None and not stays:
        problems.feature_map.mixture = progress.best_mixture
    model = state.model.where(stays[..., None], state.best_model)
    typical = _typical_multiplier(problems, problems.squared_norm(model), state.multipliers > 0)
    # Holding a row at its margin costs about half its multiplier, and a far one would be a wall.
    kept = state.kept & (problems.costs > _NEGLIGIBLE_COST * typical.minimum(problems.C))
    return state._replace(
        model=model,
        multipliers=state.multipliers * stays * kept.gather(1, state.keys // problems.width),
        sigma=problems.capped(_RELATIVE_SIGMAS[0] * typical),
        kept=kept,
        solved=torch.zeros_like(state.solved),
    )


def _typical_multiplier(problems: Problems, squared_norm: Tensor, active: Tensor) -> Tensor:
    """At a solution the multipliers sum to ‖w‖², and there is at most one for each unknown."""
    count = problems.ranks.sum(active.sum(1, keepdim=True))
    count = count.where((count > 0) & (count < problems.unknowns), problems.unknowns)
    return (squared_norm / count).clamp_min(1e-6)


def iterate(scan: Scan, state: State, progress: Progress) -> tuple[Scan, State]:
    """Solve the working set of a scanned point, scan the outcome, and check it."""
    problems, count = scan.problems, progress.finish_iterations
    progress.exact |= count >= SLOW_ITERATIONS
    sampled = progress.pace is None and progress.sample_rows(problems) < problems.total_rows
    sample_rows = min(progress.sample_rows(problems), problems.feature_map.max_rows)
    # The slack shrinks as the margins settle. But it is no less than the gap that a missed
    # constraint left, within a limit that grows, so that working sets cannot take turns for ever.
    least_slack = SLACK if is_small(problems) else SLACK / (1 + count)
    working = near_the_margin(
        scan,
        # A hard margin is the same whatever the weights, and light rows would only slow it.
        weights=problems.weights.where(problems.ridge > 0, 1) * state.kept,
        slack=state.gap.clamp(least_slack, SLACK * 2 ** max(min(count, 30) - len(_MAX_STEPS), 0)),
        max_rivals=_FIRST_RIVALS * 2 ** min(count, 20),
        max_rows=sample_rows if sampled else math.inf,
    )
    max_steps = _MAX_STEPS[min(count, len(_MAX_STEPS) - 1)]
    planned_steps = _MAX_STEPS[0] if progress.converged else max_steps
    steps, point = steps_on(
        working, problems, state, progress, planned_steps=planned_steps, rough=False
    )
    max_moves = max_steps * steps.method.moves
    point, stationarity, progress.moves = _solve_working_set(problems, steps, point, max_moves)
    progress.converged = progress.moves < max_moves
    progress.finish_iterations += not sampled

    state = stored(working, state, steps, point)
    stationarity = stationarity.double().maximum(imbalance(problems.feature_map, state.model))
    scan = scanned(problems, state, exact=progress.exact or is_small(problems))
    gap = scan.gap(state.kept).double()
    # Where the margins are met and w is far from stationary, a smaller σ gets there sooner.
    too_stiff = (gap <= problems.solved_tol) & (stationarity > 0.1) & ~_at_limit(problems, state)
    sigma = torch.where(too_stiff, state.sigma / _SIGMA_GROWTH**3, state.sigma)
    state = state._replace(sigma=sigma, stationarity=stationarity, gap=gap)
    return scan, _prox_and_check(scan, state, progress)


def _at_limit(problems: Problems, state: State) -> Tensor:
    """Whether σ has reached the 1/λ of a ridge."""
    return state.sigma * problems.ridge > 1 - 1e-6


def _residual(stationarity: Tensor, gap: Tensor) -> Tensor:
    """Rounding the weights hardly changes their stationarity, so that may be twice the gap."""
    return gap.maximum(stationarity / 2)


def _solve_working_set(
    problems: Problems, steps: Steps, point: Point, max_moves: int
) -> tuple[Point, Tensor, int]:
    """Step until half of the problems have converged on their working set, or for `max_moves`.

    Each step that solves it updates the multipliers. Returns the point, its stationarity and the
    number of moves.
    """
    method, operator = steps.method, steps.method.operator
    squared_norm = operator.inner(point.model, point.model)
    limit = _RELATIVE_SIGMAS[1] * _typical_multiplier(problems, squared_norm, steps.z(point) > 0)
    limit = problems.capped(limit.maximum(point.sigma)).to(point.sigma)

    def updated(point: Point, where: Tensor, growth: Tensor | float) -> Point:
        """Update the multipliers of the problems in a mask, and raise their σ."""
        growth = (limit / point.sigma).clamp_max_(growth)
        scaled_duals = (steps.updated(point).scaled_duals / growth).where(where, point.scaled_duals)
        sigma = torch.where(where, point.sigma * growth, point.sigma)
        return point._replace(scaled_duals=scaled_duals, sigma=sigma)

    moves, solved = 0, None
    while True:
        for _ in range(math.ceil(_MOVES_PER_CHECK / method.moves)):
            if solved is not None:
                point = updated(point, solved, _SIGMA_GROWTH if method.is_newton else 1.0)
            point, solved = steps.with_rows_fixed(point, factorise=not moves)
            moves += method.moves
        # The residuals that the point would have if its multipliers were updated now.
        reached, softness = steps.updated(point), (1 - problems.ridge * point.sigma).to(point.sigma)
        lags = (reached.scaled_duals - point.scaled_duals).abs_() * (steps.weights > 0)
        gap = problems.ranks.row_maxima(lags) * softness
        stationarity = method.stationarity(point.model, steps.multipliers(reached))
        assert solved is not None
        solved = solved | (stationarity <= problems.solved_tol)
        converged = gap.maximum(stationarity) <= problems.solved_tol
        if moves >= max_moves or 2 * converged.sum() >= len(converged):
            break

    if not method.is_newton:
        stationarity = operator.stationarity(point.model, steps.multipliers(reached))
    # At a ridge's limit the multipliers do not enter the step, so an update is always safe.
    solved = solved | (_residual(stationarity, gap) <= problems.solved_tol) | (softness < 1e-5)
    multipliers_lag = gap >= stationarity / 2
    growth = torch.where(multipliers_lag, _SIGMA_GROWTH, 1.0).to(gap)
    return updated(point, solved, growth), stationarity, moves


def _prox_and_check(scan: Scan, state: State, progress: Progress) -> State:
    """Take the proximal step if there is a ridge, and say which problems are solved."""
    problems, kept = scan.problems, state.kept
    residual = _residual(state.stationarity, state.gap)
    solved = residual <= problems.solved_tol
    if problems.has_ridge:
        takes_prox = solved
        if problems.has_own_costs:  # No path has chosen the rows. The margins are roughly known.
            takes_prox = solved | (_at_limit(problems, state) & (residual < 1))
        kept = kept_by_prox(scan, kept).where(takes_prox & (problems.ridge > 0), kept)
        solved = solved & (problems.ranks.sum((kept != state.kept).sum(1, keepdim=True)) == 0)
    # With one class left w = 0 is best, which no step would quite reach.
    solved = solved | (problems.sum_by_class(kept.double()).count_nonzero(1)[:, None] < 2)

    # Nor would one where the features tell nothing, and only the intercepts have multipliers.
    total = problems.ranks.sum(state.multipliers.sum(1, keepdim=True))
    flat = (scan.squared_norm < 1e-10 * total) & (state.gap <= problems.solved_tol)
    is_weight = torch.arange(state.model.shape[2], device=flat.device) < problems.feature_map.size
    state = state._replace(model=state.model * ~(flat[..., None] & is_weight))
    solved = solved | flat

    if problems.has_own_costs:
        objective = scan.objective(~kept)
    else:
        state, _ = with_best(scan, state, progress)
        objective = scan.objective(scan.worst > problems.tol).where(solved, state.objective)
    return state._replace(kept=kept, objective=objective, solved=solved)


def kept_by_prox(scan: Scan, kept: Tensor) -> Tensor:
    """The proximal step under a ridge: mark the rows whose loss is less than their cost.

    A row within the tolerance of that edge stays as it is, so that rounding cannot make a cycle.
    """
    excess, edge = scan.excess_over_band(), scan.problems.solved_tol
    return torch.where(kept, excess <= edge, excess < -edge) & (scan.problems.costs > 0)
