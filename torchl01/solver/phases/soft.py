"""A fit under a large ridge, in which each row has its own cost. It needs no path.

σ is 1/λ from the start, so the step's penalty is the loss itself. The step in w and b and the
proximal step then take turns, and each lowers the objective.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from torchl01.solver.equations import band_at
from torchl01.solver.methods.base import StepRules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Done, Phase
from torchl01.solver.phases.finish import Finish, kept_by_prox
from torchl01.solver.phases.path import update_duals_and_sigma
from torchl01.solver.phases.start import cold_model
from torchl01.solver.problem import Problem
from torchl01.solver.scan import Scan
from torchl01.solver.state import State


def begin(problem: Problem, model: Tensor | None) -> tuple[State, Phase]:
    """Begin at a model, or cold. The first steps keep every row that costs anything."""
    assert problem.input_costs is not None
    state = State.without_multipliers(
        model=cold_model(problem) if model is None else model,
        sigma=problem.largest_sigma,
        kept=problem.input_costs > 0,
    )
    return state, RoughSteps(steps_left=problem.settings.finish.rough_iterations)


@dataclass(kw_only=True)
class SoftFinish(Finish):
    """The finish, with a proximal step after each step in w and b."""

    def _after_solving(self, problem: Problem, state: State, scanned: Scan) -> Phase:
        return Done()

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        super().advance(problem, state, scanned, descent)
        state.kept = kept_by_prox(problem, state)
        kept_classes = problem.data.sum_by_class(state.kept.long()).nonzero()[:, 0]
        if len(kept_classes) < 2:  # Then w = 0 is best, which no step would quite reach.
            state.model = problem.zero_model()
            state.model[:, -1] = problem.margin.indicator(kept_classes.sum()[None])[0]
            state.forget_multipliers()
            return Done()
        has_left = ~state.kept[state.keys // problem.margin.width] & (state.scaled_duals > 0)
        if problem.ranks.sum(has_left.sum()):
            self.residual = math.inf  # w still rests on those rows.
        return self


@dataclass(kw_only=True)
class RoughSteps(Phase):
    """Takes a few gradient steps, so that the first proximal step sees shortfalls worth judging."""

    name = "path"
    steps_left: int

    def rules(self, problem: Problem, state: State) -> StepRules:
        settings = problem.settings.finish
        return StepRules(
            band=band_at(state.sigma, problem.C),
            slack=settings.soft_slack,
            max_rivals=settings.first_rivals,
            gradient_steps=settings.rough_steps,
        )

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        update_duals_and_sigma(state, scanned, descent, 1.0)
        self.steps_left -= 1
        if self.steps_left > 0:
            return self
        state.kept = kept_by_prox(problem, state)
        return SoftFinish()
