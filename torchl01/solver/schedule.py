"""What the loop does when: a convex start, continuation in σ, and an exact finish."""

import math

import torch
from torch import Tensor

from torchl01.solver.problem import Descent, Problem
from torchl01.solver.state import DONE, FINISH, PATH, START, State
from torchl01.solver.working_set import RIVALS, WorkingSet, best_scale, tightest

START_STEPS = 3
_SCREENED_STEPS = 3
_LAST_BAND = 0.1
_KEPT_GAP, _KEPT_STIFFNESS, _KEPT_STEPS = 0.1, 40, 10
_SOLVED_GROWTH = 4.0
"""With its rows given the problem is convex, and σ need only wait for steps that are rough."""
_FINISH_STIFFNESS = 6000
"""The finish's σ, in units of a typical multiplier."""

ROUNDS = ((2.0, 1.0), (1.8, 1.0), (2.2, 0.2), (1.6, 0.2), (1.2, 1.0))
"""The opening band and the discount on C of each further round of a small problem."""
_ROUND_GROWTH = 1.6


def band(problem: Problem, state: State) -> float:
    """h = √(2C/σ): a row whose shortfall is beyond it is given up."""
    return math.sqrt(2 * problem.C * state.discount / state.sigma)


def slack(problem: Problem, state: State) -> float:
    """How far outside its margin a constraint may be and still be watched during a step."""
    if state.phase != FINISH:
        # With few constraints in view a step can fly off, so a small problem watches them all.
        few = problem.total_rows * (problem.classes - 1) <= 5_000 and problem.work <= 2e6
        if few and problem.features.kernel is None:
            return 3.0
        return 0.2 if state.rows_given else min(0.3, band(problem, state) / 2)
    # Large multipliers mean that other rows' margins swing widely with the working set.
    return min(max(math.sqrt(state.sigma / _FINISH_STIFFNESS) / 8, 0.25), 2.0)


def gradient_steps(problem: Problem, state: State) -> int:
    """In a narrow band steps are cheap, and a sharper working set saves the finish its pivots."""
    if state.sigma > 4 * problem.C:
        return 12
    # A path with its rows given is short, and with many classes needs more from each stop.
    return 8 if state.rows_given and problem.classes > RIVALS + 1 else 4


def opening_sigma(problem: Problem, kept: Tensor, screen: Tensor | None) -> float:
    """For a path with its rows given. At first each row in view pulls against every rival."""
    everyone = problem.ranks.count(int(kept.count_nonzero()), problem.device)
    in_view = everyone if screen is None else problem.ranks.count(len(screen), problem.device)
    return 2 * problem.C / problem.classes * everyone / in_view


def set_quota(problem: Problem, state: State, quota: float) -> None:
    state.quota = int(quota) if quota < 0.8 * int(problem.class_sizes.max()) else None


def _enter(state: State, phase: str) -> None:
    state.phase, state.phase_steps = phase, 0
    state.screen = state.screen if state.rows_given else None
    state.violation = state.residual = math.inf


def return_to_best(problem: Problem, state: State) -> None:
    assert state.best is not None
    state.model, state.keys, state.shifts = state.best, state.keys[:0], state.shifts[:0]
    problem.features.mixture = state.best_mixture


def review(problem: Problem, state: State, found: WorkingSet) -> tuple[float, bool]:
    """Judge the point just scanned. Return its objective, and whether the state has moved on."""
    if state.rows_given and state.screen is not None:
        return math.nan, _review_screened(problem, state, found)
    if state.quota is not None or state.screen is not None:
        return math.nan, False
    margin, objective = best_scale(problem, state.model, found.worst)
    if state.rows_given and state.phase != FINISH:
        return objective, _review_with_rows(problem, state, found)
    if objective < state.best_objective and (state.iteration or state.model[:, :-1].any()):
        state.best, state.best_objective = state.model / margin, objective
        state.best_kept, state.best_mixture = found.worst <= 1 - margin, problem.features.mixture
    if state.phase == FINISH:
        if _solved(problem, state, found):
            _enter(state, DONE)
            state.violation = problem.ranks.largest(found.worst[state.kept])
        return objective, state.phase == DONE
    gap, width = problem.ranks.largest(found.gaps), band(problem, state)
    # Once every working row sits on its margin, a narrower band would change nothing.
    at_rest = width < 1.2 and state.phase_steps > 1 and gap < 0.2 * width
    if state.phase == START or (width >= _LAST_BAND and not at_rest):
        return objective, False
    if state.rounds and problem.ranks.count(int((found.worst > gap).sum()), problem.device):
        opening, state.discount = ROUNDS[-state.rounds]
        state.rounds -= 1
        return_to_best(problem, state)
        state.sigma, state.growth = 2 * problem.C * state.discount / opening**2, _ROUND_GROWTH
        _enter(state, PATH)
        return objective, True
    if objective > state.best_objective or not 0.6 < margin < 1.1:
        return_to_best(problem, state)
    _begin_finish(problem, state, found)
    return objective, True


def _solved(problem: Problem, state: State, found: WorkingSet) -> bool:
    gap = problem.ranks.largest(found.gaps)
    return gap <= 0.4 * problem.tol and state.residual <= 0.5 * problem.tol


def _review_screened(problem: Problem, state: State, found: WorkingSet) -> bool:
    """Solve for the screened rows alone. If other kept rows then miss their margins, add them."""
    assert state.kept is not None and state.screen is not None
    if state.phase != FINISH:
        return _review_with_rows(problem, state, found)
    if not _solved(problem, state, found):
        return False
    worst = problem.shortfalls(state.model)
    worst[state.screen] = found.worst.to(worst)
    violation = problem.ranks.largest(worst.where(state.kept, 0))
    if violation <= 0.4 * problem.tol:
        _enter(state, DONE)
        state.violation, state.screen = violation, None
        return True
    state.screen = torch.cat([state.screen, tightest(problem, worst, state.kept)]).unique()
    if violation > _KEPT_GAP:
        _enter(state, PATH)
        state.keys, state.shifts = state.keys[:0], state.shifts[:0]
        state.sigma = opening_sigma(problem, state.kept, state.screen)
    return True


def _review_with_rows(problem: Problem, state: State, found: WorkingSet) -> bool:
    """The finish begins once the kept rows are near their margins. Sooner, its steps fly off."""
    stiffness = state.sigma / _typical_multiplier(problem, state, found)
    near = problem.ranks.largest(found.gaps) < _KEPT_GAP and stiffness >= _KEPT_STIFFNESS
    # An early step may shrink w to nothing, beside which any σ looks stiff.
    overdue = stiffness >= _FINISH_STIFFNESS and state.phase_steps >= _KEPT_STEPS
    if state.phase == START or not (near or overdue):
        return False
    _begin_finish(problem, state, found)
    return True


def _typical_multiplier(problem: Problem, state: State, found: WorkingSet) -> float:
    """At a solution the multipliers sum to ‖w‖²."""
    unknowns = state.model.numel()
    active = problem.ranks.count(int((found.z > 0).sum()), problem.device)
    return max(problem.squared_norm(state.model) / min(active or unknowns, unknowns), 1e-6)


def _begin_finish(problem: Problem, state: State, found: WorkingSet) -> None:
    """Freeze the kept rows, and make σ so large that a multiplier barely shifts its margin."""
    sigma = _FINISH_STIFFNESS * _typical_multiplier(problem, state, found)
    state.shifts = state.shifts * (state.sigma / sigma)
    state.kept, state.sigma = state.best_kept, sigma
    _enter(state, FINISH)


def advance(problem: Problem, state: State, found: WorkingSet, descent: Descent) -> None:
    """Take the step's model, update the multipliers as in (32) of Wang et al., and raise σ."""
    state.model, state.residual = descent.model, descent.residual
    state.iteration += 1
    state.phase_steps += 1
    shifts = descent.z.clamp_min(0)
    if state.phase == START:
        if state.phase_steps >= START_STEPS:
            _enter(state, PATH)
    elif state.phase == PATH:
        active = shifts.nonzero()[:, 0]
        growth = state.growth
        if problem.ranks.count(len(active), problem.device) > 1000 and band(problem, state) < 1.5:
            # A large model whose norm has settled has little left to decide.
            last, state.norm = state.norm, problem.squared_norm(state.model)
            growth = max(growth, 2.0) if abs(state.norm - last) < 0.025 * last else growth
        if state.rows_given and descent.converged:
            growth = _SOLVED_GROWTH
        state.keys, state.shifts = found.keys[active], shifts[active] / growth
        state.sigma *= growth
        if not state.rows_given:
            _screen(problem, state, found)
    elif descent.converged:
        moved = problem.ranks.largest((shifts - found.shifts).abs())
        stalled = moved > max(state.violation / 2, 0.4 * problem.tol)
        growth = 10 if stalled and problem.ranks.largest(found.gaps) < 2 * moved else 1
        state.keys, state.shifts = found.keys, shifts / growth
        state.sigma, state.violation = state.sigma * growth, moved
    else:
        # A stiff problem gains few constraints a step. A softer one finds the active set sooner.
        soften = 10 if state.sigma > 300 * _typical_multiplier(problem, state, found) else 1
        state.keys, state.shifts = found.keys, found.shifts * soften
        state.sigma, state.residual = state.sigma / soften, math.inf
    # The working set of a guide's model is far smaller than the next, so it shows no room.
    from_guide = state.rows_given and state.phase == PATH and state.iteration == 1
    if state.quota is not None and not from_guide:
        capacity = problem.features.capacity(problem.margin.width, state.iteration)
        room = capacity / max(problem.ranks.count(len(found.keys), problem.device), 1)
        least = 1.0 if band(problem, state) > _LAST_BAND else 1.5
        set_quota(problem, state, state.quota * min(max(room, least), 3))


def _screen(problem: Problem, state: State, found: WorkingSet) -> None:
    """Scan only the rows near the band for the next few steps, if they are few among many."""
    width = band(problem, state)
    if state.screen is not None:
        if state.phase_steps % (_SCREENED_STEPS + 1) == 0 or width < _LAST_BAND:
            state.screen = None
    elif state.quota is None and _LAST_BAND <= width < 1.2 and problem.work > 5e6:
        reach = max(width, 0.4)
        near = (found.worst > -reach) & (found.worst < width + reach)
        near[found.keys // problem.margin.width] = True
        rows = torch.nonzero(near)[:, 0]
        if problem.ranks.count(len(rows), problem.device) < problem.total_rows / 4:
            state.screen = rows
