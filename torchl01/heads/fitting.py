"""One fit of a head at unit scale, whole or a step at a time."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchl01.heads.costs import default_costs, raised_costs
from torchl01.solver import loop
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result, Status
from torchl01.solver.state import DONE, State
from torchl01.solver.task import Task

_RETRIES = 3


class Fitting:
    """With the default C, a fit that gives up whole classes is tried again at a higher cost."""

    def __init__(
        self, data: TrainingSet, features: FeatureMap, C: float | None, tol: float, max_iter: int
    ) -> None:
        self.features, self.tol, self.max_iter = features, tol, max_iter
        self.retries, self.done = _RETRIES if C is None else 0, False
        self.weighted = data.weights is not None
        self._pose(*(default_costs(data, features.kernel is None) if C is None else (data, C)))

    def _pose(self, data: TrainingSet, C: float) -> None:
        self.C = C
        self.state: State | None = None
        self.task = Task(data, self.features, C / self.features.scale**2, self.tol)

    def _conclude(self, state: State) -> Result:
        result = self.task.conclude(state)
        again = (
            self.retries
            and state.phase == DONE
            and raised_costs(self.task.data, self.C, result, self.weighted)
        )
        if again:
            self.retries -= 1
            self._pose(*again)
        self.done = not again
        return result

    def run(self, start: tuple[Tensor, Tensor] | None, progress: bool | None) -> Result:
        while True:
            state = self.task.begin(self.max_iter, start)
            loop.run(self.task.problem, state, self.max_iter, progress)
            result, start = self._conclude(state), None
            if self.done:
                return result

    def step(self) -> Result:
        """One iteration, and the point that it reached."""
        state = self.state = self.state or self.task.begin(self.max_iter)
        loop.step(self.task.problem, state)
        if state.phase == DONE or state.iteration >= self.max_iter:
            return self._conclude(state)
        multipliers = state.shifts * state.sigma
        return self.task.report(
            state.model, state.keys, multipliers, state.history, Status.EARLY_STOPPED
        )

    def snapshot(self) -> dict[str, Any]:
        state = None if self.state is None else vars(self.state)
        return {
            "C": self.C,
            "weights": self.task.data.weights,
            "retries": self.retries,
            "state": state,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        snapshot = tree_map_only(torch.Tensor, lambda t: t.to(self.task.problem.device), snapshot)
        self._pose(replace(self.task.data, weights=snapshot["weights"]), snapshot["C"])
        self.retries = snapshot["retries"]
        self.state = snapshot["state"] and State(**snapshot["state"])
