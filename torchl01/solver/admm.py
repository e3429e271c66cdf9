"""The ADMM loop. Every head, the optimizer and the distributed fit run this one."""

import math
from dataclasses import dataclass, replace

from torch import Tensor
from tqdm import tqdm

from torchl01.solver import conversion
from torchl01.solver.phases import soft, start
from torchl01.solver.phases.base import Done, Phase
from torchl01.solver.phases.finish import Finish
from torchl01.solver.phases.path import return_to_best
from torchl01.solver.phases.restarts import Restarts
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result, Status
from torchl01.solver.scan import Scan, scan
from torchl01.solver.state import BestPoint, State

_PROGRESS_DELAY_SECONDS = 3.0


@dataclass(kw_only=True)
class AdmmRun:
    """A run of the loop on one problem, whole or an iteration at a time."""

    problem: Problem
    state: State
    phase: Phase
    max_iter: int | None

    @classmethod
    def begin(
        cls, problem: Problem, max_iter: int | None, model: Tensor | None = None
    ) -> "AdmmRun":
        """Begin to minimise the objective, cold or from a model."""
        begin = start.begin if problem.input_costs is None else soft.begin
        state, phase = begin(problem, model)
        return cls(problem=problem, state=state, phase=phase, max_iter=max_iter)

    @property
    def done(self) -> bool:
        limit = self.max_iter or self.problem.settings.max_iter
        return isinstance(self.phase, Done) or len(self.state.history) >= limit

    def run(self, progress: bool | None = False) -> Result:
        """Iterate to the end. With `progress=None`, a slow fit shows a bar on a terminal."""
        hidden = None if progress is None else not progress
        with tqdm(
            desc="0/1 SVM",
            disable=True if self.problem.ranks.rank else hidden,
            delay=_PROGRESS_DELAY_SECONDS if progress is None else 0,
            leave=False,
        ) as bar:
            while not self.done:
                self.step()
                last = self.state.history[-1]
                shown = {name: last[name] for name in ("phase", "working_set") if name in last}
                bar.set_postfix(shown, refresh=False)
                bar.update()
        return self.result()

    def step(self) -> None:
        """One iteration of Wang et al.: working set (23), w and b (26, 31), multipliers (32)."""
        problem, state = self.problem, self.state
        if isinstance(self.phase, Restarts):
            self.phase = self.phase.step(problem, state)
            return
        scanned = self._scan()
        objective = scanned.objective
        self._remember_if_best(scanned)
        if next_phase := self.phase.review(problem, state, scanned):
            self.phase = next_phase
            if isinstance(next_phase, Done):
                state.cache.clear()
                return
            scanned = self._scan()
        descent = problem.feature_map.minimise(scanned.working)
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
                "feasibility": scanned.working.gap,
            }
        )
        self.phase = self.phase.advance(problem, state, scanned, descent)

    def result(self) -> Result:
        """Return the current point if the fit goes on, or else the best that it has found."""
        problem, state = self.problem, self.state
        if isinstance(self.phase, Restarts):
            solved, gap = self.phase.write_point(problem, state)
            if solved and self.done:  # The limit came while only worse restarts were unsolved.
                self.phase = Done(violation=gap)
        if not isinstance(self.phase, Done):
            keys, multipliers = state.keys, self._multipliers(state)
            if self.done and state.best is not None:
                return_to_best(problem, state)
            status = Status.MAX_ITER if self.done else Status.EARLY_STOPPED
            return conversion.make_result(
                problem,
                model=state.model,
                keys=keys,
                multipliers=multipliers,
                history=state.history,
                uncertified_status=status,
            )
        result = self._result_on_the_margin(state, self.phase)
        if result.status == Status.MAX_ITER:  # The loop converged, but the certificate failed.
            result = self._polished() or result
        if problem.input_costs is None:
            _, constant_objective = problem.constant_model()
            if constant_objective <= result.objective * (1 + 1e-9):
                return conversion.constant_result(problem, state.history)
        return result

    def _scan(self) -> Scan:
        problem, state = self.problem, self.state
        if state.sigma > problem.largest_sigma:
            state.set_sigma(problem.largest_sigma)
        return scan(problem, state, self.phase.rules(problem, state))

    def _multipliers(self, state: State) -> Tensor:
        return state.scaled_duals * (state.sigma * self.problem.ridge_weights(state.keys))

    def _remember_if_best(self, scanned: Scan) -> None:
        state = self.state
        lowest = math.inf if state.best is None else state.best.objective
        is_zero_start = not state.history and not scanned.squared_norm
        only_falls = self.problem.input_costs is not None  # Then the last point is the best.
        if scanned.objective < lowest and not only_falls and not is_zero_start:
            state.best = BestPoint(
                model=state.model / scanned.best_scale,
                kept=scanned.worst_shortfalls <= 1 - scanned.best_scale,
                mixture=self.problem.feature_map.mixture,
                objective=scanned.objective,
            )

    def _result_on_the_margin(self, state: State, end: Done) -> Result:
        """Scale the solution up by the little that brings every kept row to a hard margin."""
        problem = self.problem
        factor = (1 + problem.settings.spare_margin * problem.tol) / (1 - end.violation)
        factor = 1.0 if problem.ridge else factor
        return conversion.make_result(
            problem,
            model=state.model * factor,
            keys=state.keys,
            multipliers=self._multipliers(state) * factor,
            history=state.history,
            uncertified_status=Status.MAX_ITER,
        )

    def _polished(self) -> Result | None:
        """Solve to a tighter tolerance, for when rounding has cost the certificate."""
        settings = self.problem.settings
        state = replace(self.state, history=list(self.state.history))
        polish = AdmmRun(
            problem=replace(self.problem, tol=min(self.problem.tol / 10, settings.polish_tol)),
            state=state,
            phase=Finish(),
            max_iter=len(state.history) + settings.polish_iterations,
        )
        while not polish.done:
            polish.step()
        if not isinstance(polish.phase, Done):
            return None
        return self._result_on_the_margin(state, polish.phase)
