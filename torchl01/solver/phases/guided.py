"""A fit whose kept rows are given. It is convex, and its path only finds the active set."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.solver.methods.base import Rules
from torchl01.solver.methods.descent import SOLVED, Descent
from torchl01.solver.phases.base import Done, Phase, band_at, is_soft
from torchl01.solver.phases.finish import STIFFNESS, Finish
from torchl01.solver.phases.path import (
    LAST_BAND,
    RIVALS,
    gradient_steps,
    grow_sample,
    is_narrow,
    slack_for,
    stiffen,
)
from torchl01.solver.phases.start import Start, cold_model
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import opening_quota, quota_of, sample
from torchl01.solver.scan import Scan
from torchl01.solver.state import Best, State

_GROWTH, _SOLVED_GROWTH = 2.3, 4.0
"""σ need only wait for steps that are rough."""
_RIVALS, _STEPS_FOR_MANY_CLASSES = 100, 8
"""The path is too short to meet the rivals a dozen at a time, and needs more from each stop."""
_SLACK = 0.2
_NEAR, _LEAST_STIFFNESS, _MOST_STEPS = 0.1, 40, 10
_STEADY, _FEW = 0.7, 50
"""The finish waits until a step keeps this share of the active constraints, but for a few."""
_CROWDED, _CROWDED_STIFFNESS = 0.72, 50
"""With active constraints for this share of the weights, Newton's steps stall on a leap in σ."""
_STALLED, _FEW_WEIGHTS, _STALLED_SLACK = 3.0, 4000, 0.5
"""Past this residual, rough steps leave useless multipliers. Few weights can afford full solves."""
_WARM_STIFFNESS = 20
_TALL = 10
"""With this many working sets' worth of rows, a scan of them all costs more than a step."""


def begin(
    problem: Problem, kept: Tensor, model: Tensor | None, leads: Tensor
) -> tuple[State, Phase]:
    """For a fit that keeps just these rows, which `model` parts by these `leads`."""
    keys, phase, quota, screen = problem.labels.new_zeros(0), GuidedPath(), None, None
    if model is None:
        quota = opening_quota(problem, min(problem.classes - 1, RIVALS))
    elif problem.total_rows > _TALL * problem.capacity() and not problem.ridge:
        # The sample is for the boundaries that the model leaves more room than the others.
        spread = sample(problem, quota_of(problem, problem.capacity() // 4))[0]
        screen = torch.cat([_tightest(problem, -leads, kept), spread[kept[spread]]]).unique()
    else:
        quota = opening_quota(problem, min(problem.classes - 1, 2))
    first = cold_model(problem) if model is None else model
    sigma = _opening_sigma(problem, kept, screen)
    state = State(first, sigma, keys, keys.double(), kept, True, quota, screen)
    if model is not None:  # It parts the rows, which an unfinished fit may not.
        state.best = Best(model, kept, None, math.nan)
    return state, Start(phase) if model is None else phase


def begin_soft(problem: Problem, kept: Tensor, model: Tensor) -> tuple[State, Phase]:
    """For a ridge so large that the finish needs no path to prepare it."""
    keys = problem.labels.new_zeros(0)
    state = State(model, problem.largest_sigma, keys, keys.double(), kept=kept, guided=True)
    return state, Finish()


def resume(
    kept: Tensor, model: Tensor, keys: Tensor, multipliers: Tensor, typical: float
) -> tuple[State, Phase]:
    """From the solution for rows that have since moved a little: late on the path."""
    sigma = _WARM_STIFFNESS * typical
    return State(model, sigma, keys, multipliers / sigma, kept, True), GuidedPath()


@dataclass
class GuidedPath(Phase):
    name = "path"
    steps: int = 0
    active: int = 0
    """How many constraints were active before the last steps, if those were gradient steps."""
    stalled: bool = False
    """Whether rough steps have fallen behind σ, so that each working set is solved in full."""

    def rules(self, problem: Problem, state: State) -> Rules:
        band = band_at(state.sigma, problem.C)
        if self.stalled:
            return Rules(band, slack_for(problem, _STALLED_SLACK), _RIVALS)
        early = (_STEPS_FOR_MANY_CLASSES,) if problem.classes > RIVALS + 1 else ()
        steps = gradient_steps(problem, state, *early)
        return Rules(band, slack_for(problem, _SLACK), _RIVALS, steps)

    def review(self, problem: Problem, state: State, found: Scan) -> Phase | None:
        """The finish begins once the kept rows are near their margins. Sooner, it flies off."""
        stiffness = state.sigma / found.typical_multiplier
        near = found.working.gap < _NEAR and stiffness >= _LEAST_STIFFNESS
        # Where margins crowd together, all are near long before the active ones stand out.
        near &= found.active >= _STEADY * self.active - _FEW
        # An early step may shrink w to nothing, beside which any σ looks stiff.
        overdue = stiffness >= STIFFNESS and self.steps >= _MOST_STEPS
        if state.quota is not None or not (near or overdue or is_soft(problem, state)):
            return None
        crowded = self.stalled or found.active > _CROWDED * state.model.numel() + _FEW
        kind = Finish if state.screen is None else ScreenedFinish
        return kind.begin(state, found, _CROWDED_STIFFNESS if crowded else STIFFNESS)

    def advance(self, problem: Problem, state: State, found: Scan, descent: Descent) -> Phase:
        self.steps += 1
        self.active = found.active if descent.steps == found.working.rules.gradient_steps else 0
        late = state.quota is None and is_narrow(problem, state)
        self.stalled |= late and descent.residual > _STALLED and state.model.numel() <= _FEW_WEIGHTS
        stiffen(state, found, descent, _SOLVED_GROWTH if descent.converged else _GROWTH)
        # The working set of the given model is far smaller than the next, so it shows no room.
        if len(state.history) > 1:
            late = band_at(state.sigma, problem.C) <= LAST_BAND or is_soft(problem, state)
            grow_sample(problem, state, found, late)
        return self


@dataclass
class ScreenedFinish(Finish):
    """Solves for the screened rows alone. If other kept rows then miss their margins, they join.

    It is for very many rows, and saves a third of a fit on a million.
    """

    def _solved(self, problem: Problem, state: State, found: Scan) -> Phase:
        assert state.kept is not None and state.screen is not None
        worst = problem.shortfalls(state.model)
        worst[state.screen] = found.worst.to(worst)
        violation = problem.ranks.largest(worst.where(state.kept, 0))
        if violation <= SOLVED * problem.tol:
            state.screen = None
            return Done(violation)
        state.screen = torch.cat([state.screen, _tightest(problem, worst, state.kept)]).unique()
        if violation <= _NEAR:
            return self
        state.forget_multipliers()
        state.sigma = _opening_sigma(problem, state.kept, state.screen)
        return GuidedPath()


def _opening_sigma(problem: Problem, kept: Tensor, screen: Tensor | None) -> float:
    """At first each row in view pulls against every rival."""
    sigma = 2 * problem.C / problem.classes
    if screen is None:
        return sigma
    everyone = int(problem.ranks.sum(kept.count_nonzero()))
    return sigma * everyone / problem.ranks.count(len(screen), problem.device)


def _tightest(problem: Problem, shortfalls: Tensor, kept: Tensor) -> Tensor:
    """This rank's share of the kept rows of largest shortfall: as many as a working set holds."""
    count = min(problem.capacity() // problem.ranks.size, len(kept))
    rows = shortfalls.where(kept, -torch.inf).topk(count, sorted=False).indices
    return rows[kept[rows]]
