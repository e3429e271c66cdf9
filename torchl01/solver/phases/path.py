"""The path: σ grows, the band narrows, and the squared hinge hardens into the 0/1 loss."""

from dataclasses import dataclass

from torchl01.solver.equations import band_at, next_scaled_duals
from torchl01.solver.methods.base import StepRules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Phase, at_ridge_limit
from torchl01.solver.phases.finish import Finish
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import grow_sample
from torchl01.solver.scan import Scan
from torchl01.solver.state import State


@dataclass(kw_only=True)
class Path(Phase):
    """Raises σ a little at each step, while the prox gives up the rows beyond the band."""

    name = "path"
    growth: float
    """What each step multiplies σ by."""
    steps: int = 0
    norm: float = 0.0
    """‖w‖² after the last step that measured it."""
    steps_at_limit: int = 0
    """How many were taken at the largest σ that a ridge allows, where the band stops narrowing."""

    def rules(self, problem: Problem, state: State) -> StepRules:
        settings = problem.settings.path
        band = band_at(state.sigma, problem.C)
        narrow = is_narrow(problem, state)
        return StepRules(
            band=band,
            slack=slack_for(problem, min(settings.slack, band / 2)),
            max_rivals=settings.max_rivals,
            gradient_steps=settings.late_gradient_steps
            if narrow
            else settings.early_gradient_steps,
        )

    def review(self, problem: Problem, state: State, scanned: Scan) -> Phase | None:
        """At the path's end, begin the finish from the best point."""
        settings = problem.settings.path
        band, gap = scanned.working.rules.band, scanned.working.gap
        at_rest = (
            band < settings.narrow_band and self.steps > 1 and gap < settings.rest_share * band
        )
        at_limit = self.steps_at_limit >= settings.steps_at_limit
        ended = band < settings.last_band or at_rest or at_limit
        if state.sample_per_class is not None or not ended:
            return None
        assert state.best is not None
        if scanned.objective > state.best.objective:
            return_to_best(problem, state)
        state.kept = state.best.kept
        return Finish.begin(state, scanned, problem.settings.finish.relative_sigma)

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        settings = problem.settings.path
        self.steps += 1
        if at_ridge_limit(problem, state):
            self.steps_at_limit += 1
        growth = self.growth
        large = problem.ranks.count(len(descent.active), problem.device) > settings.settled_active
        if large and scanned.working.rules.band < settings.settled_band:
            last_norm, self.norm = self.norm, problem.squared_norm(state.model)
            if abs(self.norm - last_norm) < settings.settled_change * last_norm:
                growth = max(growth, settings.settled_growth)
        update_duals_and_sigma(state, scanned, descent, growth)
        band = band_at(state.sigma, problem.C)
        late = band <= settings.last_band or self.steps_at_limit > 0
        grow_sample(problem, state, scanned.size, late=late)
        return self


def slack_for(problem: Problem, usual: float) -> float:
    """Return the `usual` slack, or for a small linear problem one that watches nearly all rows."""
    settings = problem.settings.path
    few = problem.total_rows * (problem.classes - 1) <= settings.small_constraints
    small = few and problem.work <= settings.small_work and problem.feature_map.kernel is None
    return settings.small_slack if small else usual


def is_narrow(problem: Problem, state: State) -> bool:
    """Whether the band is under 1/√2, so that it holds no misclassified row."""
    return state.sigma > 4 * problem.C


def update_duals_and_sigma(state: State, scanned: Scan, descent: Descent, growth: float) -> None:
    """Update the multipliers as in (32) of Wang et al., and multiply σ by `growth`."""
    state.keys = scanned.working.keys[descent.active]
    state.scaled_duals = next_scaled_duals(descent.z[descent.active], growth)
    state.sigma *= growth


def return_to_best(problem: Problem, state: State) -> None:
    """Go back to the best point so far, without multipliers."""
    assert state.best is not None
    state.model, problem.feature_map.mixture = state.best.model, state.best.mixture
    state.forget_multipliers()
