"""The finish: the SVM of the kept rows, solved in full at a large σ, or at a ridge's 1/λ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.products import chunks
from torchl01.solver.methods.base import Rules
from torchl01.solver.methods.descent import SOLVED, Descent
from torchl01.solver.phases.base import Done, Phase, band_at, is_soft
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
_SOFT_SLACK, _SOFT_STEPS = 0.2, 16
"""Under a ridge: the slack, and the iterations before gradient steps give way to exact ones."""
_FIRST_RIVALS = 64
"""Under a ridge a row brings so many constraints at first, and twice as many at each iteration."""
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
        if is_soft(problem, state) and self.steps < _SOFT_STEPS:
            rivals = _FIRST_RIVALS * 2**self.steps
            return Rules(
                band_at(state.sigma, problem.C), _SOFT_SLACK / (1 + self.steps), rivals, soft=True
            )
        # Large multipliers mean that other rows' margins swing widely with the working set.
        slack = min(max(_SWING * math.sqrt(state.sigma / STIFFNESS), _LEAST_SLACK), _MOST_SLACK)
        # A miss costs another solve, and only with a kernel does a watched row cost much.
        slack *= 2 if problem.features.kernel is None else 1
        exact = self.steps >= _SLOW_STEPS or _rounding_shows(problem, state)
        doubt = 0.0 if self.steps else _DOUBT
        return Rules(band_at(state.sigma, problem.C), slack, doubt=doubt, exact=exact)

    def review(self, problem: Problem, state: State, found: Scan) -> Phase | None:
        solved = found.working.gap <= SOLVED * problem.tol
        if not (solved and self.residual <= _STATIONARY * problem.tol):
            return None
        rivals = found.working.rules.rivals
        if rivals is not None and rivals < problem.classes - 1:  # The gap does not cover them all.
            assert state.kept is not None
            if problem.ranks.largest(found.worst.where(state.kept, 0)) > SOLVED * problem.tol:
                return None
        return self._solved(problem, state, found)

    def _solved(self, problem: Problem, state: State, found: Scan) -> Phase:
        assert state.kept is not None
        if problem.ridge and not state.guided:
            kept = _worth_keeping(problem, state.model, state.kept)
            if problem.ranks.sum((kept != state.kept).sum()):
                state.kept = kept
                return Finish()
        return Done(problem.ranks.largest(found.worst.where(state.kept, 0)))

    def advance(self, problem: Problem, state: State, found: Scan, descent: Descent) -> Phase:
        working, change = found.working, 1.0
        self.steps += 1
        if is_soft(problem, state) and working.rules.soft:
            shifts, self.residual = descent.z.clamp_min(0), descent.residual
        elif descent.converged:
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


def _worth_keeping(problem: Problem, model: Tensor, kept: Tensor) -> Tensor:
    """The rows whose shortfall costs less than C under the ridge: ‖u₊‖²/2λ < C.

    A row within the tolerance of that edge stays as it is in `kept`.
    """
    sizes = model.new_empty(len(kept))
    for part in chunks(len(kept), problem.margin.width, 1 << 19):
        scores = problem.features.scores(model, part)
        shortfalls = problem.margin.shortfall(scores, problem.labels[part])
        sizes[part] = torch.linalg.vector_norm(shortfalls.clamp_min_(0), dim=1)
    band = band_at(problem.largest_sigma, problem.C)
    return torch.where(kept, sizes <= band + problem.tol, sizes < band - problem.tol)


def _rounding_shows(problem: Problem, state: State) -> bool:
    """Whether float32 rounding of Σ a_j·φ(x_j) would show at the tolerance. Σ a_j is ‖w‖²."""
    count = max(problem.ranks.count(len(state.keys), problem.device), 1)
    magnification = problem.squared_norm(state.model) / math.sqrt(count)
    return _ROUNDING * max(magnification, _LEAST_MAGNIFICATION) > problem.tol
