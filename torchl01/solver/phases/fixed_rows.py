"""A fit whose kept rows are fixed. It is convex, and its path only finds the active set."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.solver.equations import band_at
from torchl01.solver.methods.base import StepRules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Done, Phase, at_ridge_limit
from torchl01.solver.phases.finish import Finish, violation_of
from torchl01.solver.phases.path import is_narrow, slack_for, update_duals_and_sigma
from torchl01.solver.phases.start import Start, cold_model
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import grow_sample, opening_sample_size, rows_per_class, sample
from torchl01.solver.scan import Scan
from torchl01.solver.state import BestPoint, State


def begin(
    problem: Problem, *, kept: Tensor, model: Tensor | None, leads: Tensor
) -> tuple[State, Phase]:
    """Begin the hard-margin SVM of the rows in the mask `kept`.

    `model` separates those rows, if there is one. `leads` says how far each row lies on its own
    side, in any unit.
    """
    settings = problem.settings
    sample_per_class = screened_rows = None
    tall = problem.total_rows > settings.fixed_rows.screening_ratio * problem.capacity()
    if model is None:
        rivals = min(problem.classes - 1, settings.path.max_rivals)
        sample_per_class = opening_sample_size(problem, rivals)
    elif tall and not problem.ridge:
        # The sample is for the boundaries that the model leaves more room than the others.
        spread, _ = sample(problem, rows_per_class(problem, problem.capacity() // 4))
        screened_rows = torch.cat([_tightest(problem, -leads, kept), spread[kept[spread]]]).unique()
    else:
        sample_per_class = opening_sample_size(problem, min(problem.classes - 1, 2))
    state = State.without_multipliers(
        model=cold_model(problem) if model is None else model,
        sigma=_opening_sigma(problem, kept, screened_rows),
        kept=kept,
        rows_fixed=True,
        sample_per_class=sample_per_class,
        screened_rows=screened_rows,
    )
    if model is None:
        return state, Start(then=FixedRowsPath(), steps_left=settings.start.cold_steps)
    # A fit that runs out of iterations may not separate the rows, and falls back on this model.
    state.best = BestPoint(model=model, kept=kept, mixture=None, objective=math.nan)
    return state, FixedRowsPath()


def begin_soft(problem: Problem, *, kept: Tensor, model: Tensor) -> tuple[State, Phase]:
    """Begin with the finish, which under a large ridge needs no path to prepare it."""
    state = State.without_multipliers(
        model=model, sigma=problem.largest_sigma, kept=kept, rows_fixed=True
    )
    return state, Finish()


def resume(
    problem: Problem, *, kept: Tensor, model: Tensor, keys: Tensor, multipliers: Tensor
) -> tuple[State, Phase]:
    """Begin late on the path, from the solution for rows that have since moved a little."""
    typical_multiplier = problem.squared_norm(model) / problem.ranks.count(len(keys), keys.device)
    sigma = problem.settings.fixed_rows.warm_relative_sigma * typical_multiplier
    state = State(
        model=model,
        sigma=sigma,
        keys=keys,
        scaled_duals=multipliers / sigma,
        kept=kept,
        rows_fixed=True,
    )
    return state, FixedRowsPath()


@dataclass(kw_only=True)
class FixedRowsPath(Phase):
    """Raises σ quickly, until the active constraints of the fixed rows stand out."""

    name = "path"
    steps: int = 0
    active: int = 0
    """How many constraints were active before the last steps, if those were gradient steps."""
    stalled: bool = False
    """Whether rough steps have fallen behind σ, so that each working set is solved in full."""

    def rules(self, problem: Problem, state: State) -> StepRules:
        settings, path = problem.settings.fixed_rows, problem.settings.path
        if self.stalled:
            gradient_steps = 0
        elif is_narrow(problem, state):
            gradient_steps = path.late_gradient_steps
        elif problem.classes > path.max_rivals + 1:
            gradient_steps = settings.many_class_steps
        else:
            gradient_steps = path.early_gradient_steps
        return StepRules(
            band=band_at(state.sigma, problem.C),
            slack=slack_for(problem, settings.stalled_slack if self.stalled else settings.slack),
            max_rivals=settings.max_rivals,
            gradient_steps=gradient_steps,
        )

    def review(self, problem: Problem, state: State, scanned: Scan) -> Phase | None:
        """Begin the finish once the kept rows are near their margins."""
        settings = problem.settings.fixed_rows
        final_relative_sigma = problem.settings.finish.relative_sigma
        relative_sigma = state.sigma / scanned.typical_multiplier
        near = (
            scanned.working.gap < settings.near_gap
            and relative_sigma >= settings.min_relative_sigma
        )
        # Where margins crowd together, all are near long before the active ones stand out.
        steady = scanned.active >= settings.steady_share * self.active - settings.few_constraints
        # An early step may shrink w to nothing, beside which any σ looks stiff.
        overdue = relative_sigma >= final_relative_sigma and self.steps >= settings.overdue_steps
        ready = (near and steady) or overdue or at_ridge_limit(problem, state)
        if state.sample_per_class is not None or not ready:
            return None
        room = settings.crowded_share * state.model.numel() + settings.few_constraints
        crowded = self.stalled or scanned.active > room
        finish = Finish if state.screened_rows is None else ScreenedFinish
        return finish.begin(
            state, scanned, settings.crowded_relative_sigma if crowded else final_relative_sigma
        )

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        settings = problem.settings.fixed_rows
        self.steps += 1
        by_gradient = descent.steps == scanned.working.rules.gradient_steps
        self.active = scanned.active if by_gradient else 0
        if (
            state.sample_per_class is None
            and is_narrow(problem, state)
            and descent.residual > settings.stalled_residual
            and state.model.numel() <= settings.stalled_max_weights
        ):
            self.stalled = True
        growth = settings.solved_growth if descent.converged else settings.growth
        update_duals_and_sigma(state, scanned, descent, growth)
        # The working set of the starting model is far smaller than the next, so it shows no room.
        if len(state.history) > 1:
            ended = band_at(state.sigma, problem.C) <= problem.settings.path.last_band
            grow_sample(problem, state, scanned.size, late=ended or at_ridge_limit(problem, state))
        return self


@dataclass(kw_only=True)
class RoughSteps(Phase):
    """Improves a point under a ridge by a few gradient steps. It never ends a fit."""

    name = "path"

    def rules(self, problem: Problem, state: State) -> StepRules:
        settings = problem.settings
        return StepRules(
            band=band_at(state.sigma, problem.C),
            slack=settings.finish.soft_slack,
            max_rivals=settings.finish.first_rivals,
            gradient_steps=settings.fixed_rows.rough_steps,
        )

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        update_duals_and_sigma(state, scanned, descent, 1.0)
        return self


@dataclass(kw_only=True)
class ScreenedFinish(Finish):
    """Solves for the screened rows alone. If other kept rows then miss their margins, they join.

    It is for very many rows, and saves a third of a fit on a million.
    """

    def _after_solving(self, problem: Problem, state: State, scanned: Scan) -> Phase:
        assert state.kept is not None and state.screened_rows is not None
        shortfalls = problem.shortfalls(state.model)
        shortfalls[state.screened_rows] = scanned.worst_shortfalls.to(shortfalls)
        violation = violation_of(problem, state, shortfalls)
        if violation <= scanned.working.solved_tol:
            state.screened_rows = None
            return Done(violation=violation)
        joining = _tightest(problem, shortfalls, state.kept)
        state.screened_rows = torch.cat([state.screened_rows, joining]).unique()
        if violation <= problem.settings.fixed_rows.near_gap:
            return self
        state.forget_multipliers()
        state.sigma = _opening_sigma(problem, state.kept, state.screened_rows)
        return FixedRowsPath()


def _opening_sigma(problem: Problem, kept: Tensor, screened_rows: Tensor | None) -> float:
    """Return a σ that suits a first step, in which each row in view pulls against every rival."""
    sigma = 2 * problem.C / problem.classes
    if screened_rows is None:
        return sigma
    kept_count = int(problem.ranks.sum(kept.count_nonzero()))
    return sigma * kept_count / problem.ranks.count(len(screened_rows), problem.device)


def _tightest(problem: Problem, shortfalls: Tensor, kept: Tensor) -> Tensor:
    """Return the kept rows of largest shortfall: this rank's share of what a working set holds."""
    count = min(problem.capacity() // problem.ranks.size, len(kept))
    rows = shortfalls.where(kept, -torch.inf).topk(count, sorted=False).indices
    return rows[kept[rows]]
