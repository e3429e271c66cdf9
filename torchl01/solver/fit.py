"""The ADMM loop. Every head, the optimizer and the distributed fit run this one."""

import math
from dataclasses import dataclass, replace

from torch import Tensor
from tqdm import tqdm

from torchl01.solver import report
from torchl01.solver.phases import start
from torchl01.solver.phases.base import Done, Phase
from torchl01.solver.phases.finish import Finish
from torchl01.solver.phases.path import return_to_best
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result, Status
from torchl01.solver.scan import Scan, scan
from torchl01.solver.state import Best, State

_MAX_ITER = 500
_PROGRESS_DELAY = 3.0
_SPARE_MARGIN = 0.1
"""Of the tolerance, so that kept rows reach the margin in full even after rounding."""
_POLISH_TOL, _POLISH_ITERATIONS = 9e-6, 15
"""Below this tolerance the finish works in float64."""


@dataclass
class Fit:
    """A run of the loop on one problem, whole or an iteration at a time."""

    problem: Problem
    state: State
    phase: Phase
    max_iter: int | None

    @classmethod
    def begin(
        cls, problem: Problem, max_iter: int | None, warm: tuple[Tensor, Tensor] | None = None
    ) -> "Fit":
        """One that minimises the objective. `warm` is a weight and bias shaped as a `Result`'s."""
        model = warm and report.load(problem, *warm)
        return cls(problem, *start.begin(problem, max_iter or _MAX_ITER, model), max_iter)

    @property
    def done(self) -> bool:
        limit = self.max_iter or _MAX_ITER
        return isinstance(self.phase, Done) or len(self.state.history) >= limit

    def step(self) -> None:
        """One iteration: the working set (23), w and b by (26) and (31), multipliers by (32)."""
        problem, state = self.problem, self.state
        found = self._scan()
        objective = found.objective
        self._remember_if_best(found)
        if following := self.phase.review(problem, state, found):
            self.phase = following
            if isinstance(following, Done):
                state.factor.clear()
                return
            found = self._scan()
        descent = problem.features.minimise(found.working)
        state.model = descent.model
        state.history.append(
            {
                "iteration": len(state.history) + 1,
                "phase": self.phase.name,
                "sigma": state.sigma,
                "objective": objective,
                "working_set": problem.ranks.count(len(descent.active), problem.device),
                "steps": descent.steps,
                "stationarity": descent.residual,
                "feasibility": found.working.gap,
            }
        )
        self.phase = self.phase.advance(problem, state, found, descent)

    def _scan(self) -> Scan:
        problem, state = self.problem, self.state
        if state.sigma > problem.largest_sigma:
            state.shifts = state.shifts * (state.sigma / problem.largest_sigma)
            state.sigma = problem.largest_sigma
        return scan(problem, state, self.phase.rules(problem, state))

    def _multipliers(self, state: State) -> Tensor:
        return state.shifts * (state.sigma * self.problem.ridge_weights(state.keys))

    def _remember_if_best(self, found: Scan) -> None:
        state = self.state
        lower = found.objective < (math.inf if state.best is None else state.best.objective)
        if lower and not state.guided and (state.history or found.squared_norm):
            kept, mixture = found.worst <= 1 - found.margin, self.problem.features.mixture
            state.best = Best(state.model / found.margin, kept, mixture, found.objective)

    def run(self, progress: bool | None = False) -> Result:
        """With `progress=None` a bar appears on a terminal once the fit has run for a while."""
        hidden = None if progress is None else not progress
        delay = _PROGRESS_DELAY if progress is None else 0
        with tqdm(
            desc="0/1 SVM",
            disable=bool(self.problem.ranks.rank) or hidden,
            delay=delay,
            leave=False,
        ) as bar:
            while not self.done:
                self.step()
                last = self.state.history[-1]
                bar.set_postfix(phase=last["phase"], working_set=last["working_set"], refresh=False)
                bar.update()
        return self.result()

    def result(self) -> Result:
        """The current point if the fit goes on; else the best that it has to offer."""
        problem, state = self.problem, self.state
        if not isinstance(self.phase, Done):
            keys, multipliers = state.keys, self._multipliers(state)
            if self.done and state.best is not None:
                return_to_best(problem, state)
            status = Status.MAX_ITER if self.done else Status.EARLY_STOPPED
            return report.result(problem, state.model, keys, multipliers, state.history, status)
        result = self._scaled_up(state, self.phase)
        if result.status == Status.MAX_ITER:
            result = self._polished() or result
        if not state.guided and problem.constant_model()[1] <= result.objective * (1 + 1e-9):
            return report.constant(problem, state.history)
        return result

    def _scaled_up(self, state: State, end: Done) -> Result:
        factor = (1 + _SPARE_MARGIN * self.problem.tol) / (1 - end.violation)
        model, multipliers = state.model * factor, self._multipliers(state) * factor
        return report.result(
            self.problem, model, state.keys, multipliers, state.history, Status.MAX_ITER
        )

    def _polished(self) -> Result | None:
        """Where rounding has used up the slack in the tolerance, go on to a tighter one."""
        tighter = replace(self.problem, tol=min(self.problem.tol / 10, _POLISH_TOL))
        state = replace(self.state, history=list(self.state.history))
        fit = Fit(tighter, state, Finish(), len(state.history) + _POLISH_ITERATIONS)
        while not fit.done:
            fit.step()
        return self._scaled_up(state, fit.phase) if isinstance(fit.phase, Done) else None
