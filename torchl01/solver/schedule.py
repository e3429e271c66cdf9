"""What the loop does when: a convex start, continuation in σ, and an exact finish."""

import math

import torch
from torch import Tensor

from torchl01.solver.problem import Descent, Problem
from torchl01.solver.state import DONE, FINISH, PATH, START, State
from torchl01.solver.working_set import RIVALS, WorkingSet, best_scale, sample

class S:
    growth=1.3;h_end=0.1;start_steps=3;h0=2.5;h0k=1.67;slack=0.3;slackh=.5;red=0.2;limit=6;newton_limit=2;fs=3000;fslack=0.25;reheats=[];flimit=30;need=.5;seed=.03;warm=.45;wgrowth=1.8;wskip=1;rest=.2;rest_h=1.2;verbose=None


def band(problem: Problem, state: State) -> float:
    """h = √(2C/σ): a row whose shortfall is beyond it is given up."""
    return math.sqrt(2 * problem.C / state.sigma)


def slack(problem: Problem, state: State) -> float:
    """How far outside its margin a constraint may be and still be watched during a step."""
    return S.fslack if state.phase == FINISH else min(S.slack, S.slackh * band(problem, state))


def _rivals(problem: Problem) -> int:
    return min(problem.classes - 1, RIVALS)


def _first_band(problem: Problem) -> float:
    """Wide enough that every row is inside it at w = 0."""
    return max(S.h0, S.h0k * math.sqrt(_rivals(problem)))


def begin(problem: Problem, model: Tensor | None = None) -> State:
    """The state before the first iteration, from scratch or from an earlier model."""
    keys, first, rivals = problem.labels.new_zeros(0), _first_band(problem), _rivals(problem)
    if model is not None and _still_serves(problem, model):
        state = State(model, _sigma(problem, max(S.warm * first, 1.5)), S.wgrowth, keys, keys.double())
        state.phase_steps, rivals = S.wskip, 1
    else:
        model = _nearest_mean(problem) if problem.classes > RIVALS + 1 else problem.zero_model()
        state = State(model, _sigma(problem, first), S.growth, keys, keys.double())
    rows = problem.features.capacity(problem.margin.width, 0) // rivals
    if rows < problem.total_rows:
        _set_quota(problem, state, max(rows // problem.classes, 20))
    return state


def _sigma(problem: Problem, band: float) -> float:
    return 2 * problem.C / band**2


def _still_serves(problem: Problem, model: Tensor) -> bool:
    """Whether `model` beats the nearest class mean, and loses no class to it.

    From a model that the features have left behind, a narrow band would give up good rows for good.
    """
    rows, _ = sample(problem, max(4000 // problem.classes, 20))
    assert rows is not None
    labels = problem.labels[rows]

    def hits(model: Tensor) -> Tensor:
        right = problem.margin.shortfall(problem.features.scores(model, rows), labels).amax(1) < 1
        return problem.ranks.sum(torch.bincount(labels[right], minlength=problem.classes))

    old, plain = hits(model), hits(_nearest_mean(problem))
    return bool(old.sum() >= 0.99 * plain.sum() and ((old >= 0.5 * plain) | (plain < 3)).all())


def _nearest_mean(problem: Problem) -> Tensor:
    """A start that ranks each row's rivals, which all tie at w = 0."""
    model = problem.features.class_means(problem.labels, problem.class_sizes)
    norms = torch.stack([problem.features.inner(row, row) for row in model.split(1)])
    model[:, -1] = -norms / 2
    model = model[1:] - model[:1] if problem.margin.width == 1 else model - model.mean(0)
    return model / (2 * norms.mean() + 1e-3)


def _set_quota(problem: Problem, state: State, quota: float) -> None:
    state.quota = int(quota) if quota < 0.8 * int(problem.class_sizes.max()) else None


def _enter(state: State, phase: str) -> None:
    state.phase, state.phase_steps = phase, 0
    state.violation = state.residual = math.inf


def _restart_from(state: State, model: Tensor) -> None:
    state.model, state.keys, state.shifts = model, state.keys[:0], state.shifts[:0]


def review(problem: Problem, state: State, found: WorkingSet) -> tuple[float, bool]:
    """Judge the point just scanned. Return its objective, and whether the state has moved on."""
    objective, margin = math.nan, 1.0
    if state.quota is None:
        margin, objective = best_scale(problem, state.model, found.worst)
        if objective < state.best_objective and state.model[:, :-1].any():
            state.best, state.best_objective = state.model / margin, objective
            state.best_mixture = problem.features.mixture
            state.best_kept = found.worst <= 1 - margin + 1e-6
    if state.phase == FINISH:
        settled = problem.ranks.largest(found.gaps) <= 0.4 * problem.tol
        if settled and state.residual <= 0.5 * problem.tol:
            _enter(state, DONE)
            state.violation = problem.ranks.largest(found.worst[state.kept])
        return objective, state.phase == DONE
    if state.phase == START or state.quota is not None:
        return objective, False
    width = band(problem, state)
    at_rest = width < S.rest_h and state.phase_steps > 1 and problem.ranks.largest(found.gaps) < S.rest * width
    if width >= S.h_end and not at_rest:
        return objective, False
    assert state.best is not None
    if state.rounds < len(S.reheats):
        h = S.reheats[state.rounds]
        state.rounds += 1
        _restart_from(state, state.best if h > 0 else problem.zero_model())
        state.sigma = 2 * problem.C / h**2
        _enter(state, PATH if h > 0 else START)
        return objective, True
    if objective > state.best_objective or margin < 0.8:
        _restart_from(state, state.best)
        problem.features.mixture = state.best_mixture
    _begin_finish(problem, state, found)
    return objective, True


def _begin_finish(problem: Problem, state: State, found: WorkingSet) -> None:
    """Freeze the kept rows, and make σ so large that a typical multiplier barely shifts its margin."""
    assert state.best is not None
    active = problem.ranks.count(int((found.z > 0).sum()), problem.device)
    typical = problem.squared_norm(state.best) / max(1, min(active or state.model.numel(), state.model.numel()))
    sigma = S.fs * max(typical, 1e-6)
    state.shifts = state.shifts * (state.sigma / sigma)
    state.model, state.kept, state.sigma = state.best, state.best_kept, sigma
    _enter(state, FINISH)


def advance(problem: Problem, state: State, found: WorkingSet, descent: Descent) -> None:
    """Take the step's model, update the multipliers as in (32) of Wang et al., and raise σ."""
    state.model, state.residual = descent.model, descent.residual
    state.iteration += 1
    state.phase_steps += 1
    shifts = descent.z.clamp_min(0)
    if state.phase == START:
        if state.phase_steps >= S.start_steps:
            _enter(state, PATH)
    elif state.phase == PATH:
        active = shifts.nonzero()[:, 0]
        state.keys, state.shifts = found.keys[active], shifts[active] / state.growth
        state.sigma *= state.growth
    elif descent.converged:
        moved = problem.ranks.largest((shifts - found.shifts).abs())
        stalled = moved > max(S.need * state.violation, 0.4 * problem.tol)
        growth = 10 if stalled and problem.ranks.largest(found.gaps) < 2 * moved else 1
        state.keys, state.shifts = found.keys, shifts / growth
        state.sigma *= growth
        state.violation = moved
    else:
        state.keys, state.shifts, state.residual = found.keys, found.shifts, math.inf
    if state.quota is not None:
        capacity = problem.features.capacity(problem.margin.width, state.iteration)
        room = capacity / max(problem.ranks.count(len(found.keys), problem.device), 1)
        _set_quota(problem, state, state.quota * min(3, max(room, 1 if band(problem, state) > S.h_end else 1.5)))
