"""The finish: the hard-margin SVM of the kept rows, solved in full at a large σ."""

import math
from dataclasses import dataclass

from torchl01.solver.methods.base import Rules
from torchl01.solver.methods.descent import SOLVED, Descent
from torchl01.solver.phases.base import Done, Phase, band_at
from torchl01.solver.problem import Problem
from torchl01.solver.scan import Scan
from torchl01.solver.state import State

STIFFNESS = 6000
"""σ, in units of a typical multiplier: so large that a multiplier barely shifts its margin."""
_SOFTEST, _CHANGE = 300, 10
"""The stiffness below which it is not softened, and the factor of any change."""
_DOUBT = 0.025
"""The path leaves some true support vectors this far outside their margin."""
_LEAST_SLACK, _MOST_SLACK, _SWING = 0.25, 2.0, 1 / 8
_STATIONARY = 0.5
"""The share of the tolerance that the residual may use."""
_ROUNDING, _LEAST_MAGNIFICATION, _SLOW_STEPS = 5e-7, 20, 8


@dataclass
class Finish(Phase):
    name = "finish"
    steps: int = 0
    moved: float = math.inf
    """The largest change of a multiplier over σ in the last solve."""
    residual: float = math.inf
    """How far that left w from the combination of rows that its multipliers give."""

    @classmethod
    def begin(cls, state: State, found: Scan, stiffness: float = STIFFNESS) -> "Finish":
        sigma = stiffness * found.typical_multiplier
        state.shifts, state.sigma = state.shifts * (state.sigma / sigma), sigma
        return cls()

    def rules(self, problem: Problem, state: State) -> Rules:
        # Large multipliers mean that other rows' margins swing widely with the working set.
        slack = min(max(_SWING * math.sqrt(state.sigma / STIFFNESS), _LEAST_SLACK), _MOST_SLACK)
        # A miss costs another solve, and only with a kernel does a watched row cost much.
        slack *= 2 if problem.features.kernel is None else 1
        exact = self.steps >= _SLOW_STEPS or _rounding_shows(problem, state)
        doubt = 0.0 if self.steps else _DOUBT
        return Rules(band_at(state.sigma, problem.C), slack, doubt=doubt, exact=exact)

    def review(self, problem: Problem, state: State, found: Scan) -> Phase | None:
        if found.working.gap <= SOLVED * problem.tol and self.residual <= _STATIONARY * problem.tol:
            return self._solved(problem, state, found)
        return None

    def _solved(self, problem: Problem, state: State, found: Scan) -> Phase:
        assert state.kept is not None
        return Done(problem.ranks.largest(found.worst.where(state.kept, 0)))

    def advance(self, problem: Problem, state: State, found: Scan, descent: Descent) -> Phase:
        working, change = found.working, 1.0
        self.steps += 1
        if descent.converged:
            shifts = descent.z.clamp_min(0)
            moved = problem.ranks.largest((shifts - working.shifts).abs())
            # Multipliers that keep moving while the margins wait for them need a larger σ.
            if moved > max(self.moved / 2, SOLVED * problem.tol, working.gap / 2):
                change = _CHANGE
            self.moved, self.residual = moved, descent.residual
        else:
            # A stiff problem gains few constraints a step. A softer one finds them sooner.
            if state.sigma > _SOFTEST * found.typical_multiplier:
                change = 1 / _CHANGE
            shifts, self.residual = working.shifts, math.inf
        state.keys, state.shifts, state.sigma = working.keys, shifts / change, state.sigma * change
        return self


def _rounding_shows(problem: Problem, state: State) -> bool:
    """Whether float32 rounding of Σ a_j·φ(x_j) would show at the tolerance. Σ a_j is ‖w‖²."""
    count = max(problem.ranks.count(len(state.keys), problem.device), 1)
    magnification = problem.squared_norm(state.model) / math.sqrt(count)
    return _ROUNDING * max(magnification, _LEAST_MAGNIFICATION) > problem.tol
