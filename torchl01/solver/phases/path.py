"""The path: σ grows, the band narrows, and the squared hinge hardens into the 0/1 loss."""

from dataclasses import dataclass

from torchl01.solver.methods.base import Rules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Phase, band_at, is_soft, sigma_for
from torchl01.solver.phases.finish import Finish
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import if_worthwhile
from torchl01.solver.scan import Scan
from torchl01.solver.state import State

RIVALS = 12
"""A row enters the working set with its worst rivals only, so that memory is linear in the rows."""
LAST_BAND, _NARROW_BAND = 0.1, 1.2
_AT_REST = 0.2
"""Of a narrow band. Once every working row is so near its margin, a narrower changes nothing."""
_SLACK, _FULL_SLACK = 0.3, 3.0
_FEW_CONSTRAINTS, _LITTLE_WORK = 5_000, 2e6
_GRADIENT_STEPS, _LATE_GRADIENT_STEPS = 4, 12
_STEPS_AT_LIMIT = 6
_USUAL_MARGINS = (0.6, 1.1)
"""A point whose best scale is outside these has not found its kept rows."""

_SETTLED_ACTIVE, _SETTLED_BAND, _SETTLED_CHANGE, _SETTLED_GROWTH = 1000, 1.5, 0.025, 2.0
"""A large model whose norm has settled has little left to decide, and may hurry."""

_ROUNDS = ((2.0, 1.0), (1.8, 1.0), (2.2, 0.2), (1.6, 0.2), (1.2, 1.0))
"""The opening band and the discount on C of each further round."""
_ROUND_GROWTH, _ROUND_ITERATIONS, _RESERVED_ITERATIONS = 1.6, 15, 50

_SAMPLE_GROWTH, _LATE_SAMPLE_GROWTH = 3.0, 1.5


@dataclass
class Path(Phase):
    name = "path"
    growth: float = 1.3
    """What each step multiplies σ by."""
    rounds: int = 0
    """How many more times to run the path, from the best point."""
    discount: float = 1.0
    """The share of C at which this round gives up a row."""
    steps: int = 0
    norm: float = 0.0
    """‖w‖² after the last step that measured it."""
    steps_at_limit: int = 0
    """How many were taken at the largest σ that a ridge allows, where the band stops narrowing."""

    def rules(self, problem: Problem, state: State) -> Rules:
        band = band_at(state.sigma, problem.C * self.discount)
        slack = slack_for(problem, min(_SLACK, band / 2))
        return Rules(band, slack, RIVALS, gradient_steps(problem, state))

    def review(self, problem: Problem, state: State, found: Scan) -> Phase | None:
        band, gap = found.working.rules.band, found.working.gap
        at_rest = band < _NARROW_BAND and self.steps > 1 and gap < _AT_REST * band
        ended = band < LAST_BAND or at_rest or self.steps_at_limit >= _STEPS_AT_LIMIT
        if state.quota is not None or not ended:
            return None
        assert state.best is not None
        if self.rounds and problem.ranks.sum((found.worst > gap).sum()):
            opening, discount = _ROUNDS[-self.rounds]
            return_to_best(problem, state)
            state.sigma = sigma_for(opening, problem.C * discount)
            return Path(_ROUND_GROWTH, self.rounds - 1, discount, norm=self.norm)
        least, most = _USUAL_MARGINS
        if found.objective > state.best.objective or not least < found.margin < most:
            return_to_best(problem, state)
        state.kept = state.best.kept
        return Finish.begin(state, found)

    def advance(self, problem: Problem, state: State, found: Scan, descent: Descent) -> Phase:
        self.steps += 1
        self.steps_at_limit += is_soft(problem, state)
        growth = self.growth
        large = problem.ranks.count(len(descent.active), problem.device) > _SETTLED_ACTIVE
        if large and found.working.rules.band < _SETTLED_BAND:
            last, self.norm = self.norm, problem.squared_norm(state.model)
            if abs(self.norm - last) < _SETTLED_CHANGE * last:
                growth = max(growth, _SETTLED_GROWTH)
        stiffen(state, found, descent, growth)
        band = band_at(state.sigma, problem.C * self.discount)
        grow_sample(problem, state, found, late=band <= LAST_BAND or self.steps_at_limit > 0)
        return self


def rounds_for(problem: Problem, max_iter: int) -> int:
    """Further rounds are for small problems, and must leave iterations for the finish.

    They cost up to three times the time, and close a third of the gap to the global optimum.
    """
    if problem.margin.width == 1 and problem.features.kernel is None:
        rounds = len(_ROUNDS) if problem.work <= _LITTLE_WORK else 0
    else:
        rounds = 2 if problem.work <= _LITTLE_WORK / 10 else 0
    return min(rounds, max(max_iter - _RESERVED_ITERATIONS, 0) // _ROUND_ITERATIONS)


def slack_for(problem: Problem, usual: float) -> float:
    """With few constraints in view a step can fly off, so a small problem watches them all."""
    few = problem.total_rows * (problem.classes - 1) <= _FEW_CONSTRAINTS
    small = few and problem.work <= _LITTLE_WORK and problem.features.kernel is None
    return _FULL_SLACK if small else usual


def is_narrow(problem: Problem, state: State) -> bool:
    return state.sigma > 4 * problem.C


def gradient_steps(problem: Problem, state: State, early: int = _GRADIENT_STEPS) -> int:
    """In a narrow band steps are cheap, and a sharper working set saves the finish its pivots."""
    return _LATE_GRADIENT_STEPS if is_narrow(problem, state) else early


def stiffen(state: State, found: Scan, descent: Descent, growth: float) -> None:
    """Update the multipliers as in (32) of Wang et al., and raise σ."""
    active = descent.active
    state.keys, state.shifts = found.working.keys[active], descent.z[active] / growth
    state.sigma *= growth


def grow_sample(problem: Problem, state: State, found: Scan, late: bool = False) -> None:
    """By the room that the working set left. At the path's end it must grow in any case."""
    if state.quota is not None:
        room = problem.capacity(len(state.history)) / max(found.size, 1)
        growth = min(max(room, _LATE_SAMPLE_GROWTH if late else 1.0), _SAMPLE_GROWTH)
        state.quota = if_worthwhile(problem, state.quota * growth)


def return_to_best(problem: Problem, state: State) -> None:
    assert state.best is not None
    state.model, problem.features.mixture = state.best.model, state.best.mixture
    state.forget_multipliers()
