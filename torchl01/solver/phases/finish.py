"""The finish: the SVM of the kept rows, solved in full at a large σ, or at a ridge's 1/λ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.solver.equations import band_at, excess_over_band, next_scaled_duals
from torchl01.solver.methods.base import StepRules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Done, Phase, at_ridge_limit
from torchl01.solver.problem import Problem
from torchl01.solver.scan import Scan
from torchl01.solver.state import State


@dataclass(kw_only=True)
class Finish(Phase):
    """Solves each working set in full, and adjusts σ only if the solves struggle."""

    name = "finish"
    steps: int = 0
    moved: float = math.inf
    """The largest change of a scaled dual variable in the last solve."""
    residual: float = math.inf
    """How far that left w from the combination of rows that its multipliers give."""

    @classmethod
    def begin(cls, state: State, scanned: Scan, relative_sigma: float) -> "Finish":
        """Set σ to `relative_sigma` times the typical multiplier."""
        state.set_sigma(relative_sigma * scanned.typical_multiplier)
        return cls()

    def rules(self, problem: Problem, state: State) -> StepRules:
        settings, band = problem.settings.finish, band_at(state.sigma, problem.C)
        if at_ridge_limit(problem, state) and self.steps < settings.soft_iterations:
            return StepRules(
                band=band,
                slack=settings.soft_slack / (1 + self.steps),
                max_rivals=settings.first_rivals * 2**self.steps,
                soft=True,
            )
        slack = settings.slack_per_root_multiplier * math.sqrt(
            state.sigma / settings.relative_sigma
        )
        slack = min(max(slack, settings.min_slack), settings.max_slack)
        if problem.feature_map.kernel is None:
            slack *= 2  # A miss costs another solve, and without a kernel a watched row is cheap.
        return StepRules(
            band=band,
            slack=slack,
            guess_slack=0.0 if self.steps else settings.guess_slack,
            exact=self.steps >= settings.slow_iterations or _rounding_shows(problem, state),
        )

    def review(self, problem: Problem, state: State, scanned: Scan) -> Phase | None:
        """End once w is stationary and every kept row meets its margin."""
        working = scanned.working
        stationary = self.residual <= problem.settings.finish.stationarity_share * problem.tol
        if not (stationary and working.gap <= working.solved_tol):
            return None
        max_rivals = working.rules.max_rivals
        gap_misses_rivals = max_rivals is not None and max_rivals < problem.classes - 1
        if (
            gap_misses_rivals
            and violation_of(problem, state, scanned.worst_shortfalls) > working.solved_tol
        ):
            return None
        return self._after_solving(problem, state, scanned)

    def _after_solving(self, problem: Problem, state: State, scanned: Scan) -> Phase:
        """End, unless under a ridge some row is now better kept or given up."""
        assert state.kept is not None
        if problem.ridge:
            kept = kept_by_prox(problem, state)
            if problem.ranks.sum((kept != state.kept).sum()):
                state.kept = kept
                return Finish()
        return Done(violation=violation_of(problem, state, scanned.worst_shortfalls))

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        settings, working = problem.settings.finish, scanned.working
        sigma_factor = 1.0
        self.steps += 1
        if at_ridge_limit(problem, state) and working.rules.soft:
            z, self.residual = descent.z, descent.residual
        elif descent.converged:
            z = descent.z
            moved = problem.ranks.largest((z.clamp_min(0) - working.scaled_duals).abs())
            # Multipliers that keep moving while the margins wait for them need a larger σ.
            if moved > max(self.moved / 2, working.solved_tol, working.gap / 2):
                sigma_factor = settings.sigma_factor
            self.moved, self.residual = moved, descent.residual
        else:
            # At a large σ a step gains few constraints. At a smaller one it finds them sooner.
            if state.sigma > settings.min_relative_sigma * scanned.typical_multiplier:
                sigma_factor = 1 / settings.sigma_factor
            z, self.residual = working.scaled_duals, math.inf  # The multipliers stay as they are.
        state.keys = working.keys
        state.scaled_duals = next_scaled_duals(z, sigma_factor)
        state.sigma *= sigma_factor
        return self


def violation_of(problem: Problem, state: State, shortfalls: Tensor) -> float:
    """Return the largest of the kept rows' shortfalls."""
    assert state.kept is not None
    return problem.ranks.largest(shortfalls.where(state.kept, 0))


def kept_by_prox(problem: Problem, state: State) -> Tensor:
    """The proximal step under a ridge: mark the rows whose loss is less than their cost.

    A row within the tolerance of that edge stays as it is, so that rounding cannot make a cycle.
    """
    assert state.kept is not None
    norms, edge = problem.shortfall_norms(state.model), problem.settings.solved_share * problem.tol
    excess = excess_over_band(norms, problem.row_ridges, problem.costs)
    return torch.where(state.kept, excess <= edge, excess < -edge)


def _rounding_shows(problem: Problem, state: State) -> bool:
    """Whether float32 rounding of Σ a_j·φ(x_j) would show at the tolerance. Σ a_j is ‖w‖²."""
    settings = problem.settings.finish
    count = max(problem.ranks.count(len(state.keys), problem.device), 1)
    magnification = problem.squared_norm(state.model) / math.sqrt(count)
    return settings.float32_error * max(magnification, settings.min_magnification) > problem.tol
