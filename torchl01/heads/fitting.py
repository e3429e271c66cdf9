"""One certified fit of a head at unit scale, whole or a step at a time."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchl01.guide.features import view_of
from torchl01.guide.kept import kept_rows, without_repeats
from torchl01.guide.remainder import missed_scores
from torchl01.guide.search import Plan, fit_guide
from torchl01.guide.verdict import Verdict, judge
from torchl01.heads.selection import Selection, selection_of
from torchl01.solver import loop
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result, Status
from torchl01.solver.start import begin_with_rows
from torchl01.solver.state import DONE, State
from torchl01.solver.task import Task

_WORTH = 5.0
"""A guided fit's C, in kept rows' shares of the guide's ‖w‖². It paces the path, and no more."""


class Fitting:
    """Given C, the path minimises the objective. Given None, the guide chooses the rows to keep."""

    def __init__(
        self, data: TrainingSet, features: FeatureMap, C: float | None, tol: float, max_iter: int
    ) -> None:
        self.data, self.features, self.C, self.tol, self.max_iter = data, features, C, tol, max_iter
        self.state: State | None = None
        self.verdict: Verdict | None = None
        self.selection: Selection | None = None
        self.done = False

    def _pose(self, C: float) -> None:
        self.C = C
        self.task = Task(self.data, self.features, C / self.features.scale**2, self.tol)

    def _begin(self, start: tuple[Tensor, Tensor] | None, plan: Plan) -> State | None:
        """None if nothing parts the classes."""
        if self.C is not None:
            self._pose(self.C)
            return self.task.begin(self.max_iter, start)
        data, linear = self.data, self.features.kernel is None
        guide = fit_guide(view_of(self.features, data), data, plan)
        self.verdict, self.selection = judge(guide, data), selection_of(guide, None)
        extra = None if linear else missed_scores(guide, self.features, data)
        if (kept := kept_rows(guide, data, extra)) is None:
            self._pose(guide.C)
            return None
        weight, bias = guide.view.to_input_units(kept.model, data.num_classes)
        model = self.features.load(weight, bias) if linear else None
        squared_norm = float((weight if model is None else model[:, :-1]).square().sum())
        rows = kept.rows if linear else without_repeats(kept.rows, data)
        count = data.ranks.count(int(rows.count_nonzero()), rows.device)
        self._pose(_WORTH * squared_norm / count / data.mean_weight)
        return begin_with_rows(self.task.problem, rows, model, kept.leads)

    def run(self, start: tuple[Tensor, Tensor] | None, progress: bool | None, plan: Plan) -> Result:
        if (state := self._begin(start, plan)) is None:
            return self.task.constant([])
        loop.run(self.task.problem, state, self.max_iter, progress)
        return self.task.conclude(state)

    def step(self) -> Result:
        """One iteration, and the point that it reached."""
        state = self.state = self.state or self._begin(None, Plan())
        if state is None:
            self.done = True
            return self.task.constant([])
        loop.step(self.task.problem, state)
        self.done = state.phase == DONE or state.iteration >= self.max_iter
        if self.done:
            return self.task.conclude(state)
        multipliers = state.shifts * state.sigma
        return self.task.report(
            state.model, state.keys, multipliers, state.history, Status.EARLY_STOPPED
        )

    def snapshot(self) -> dict[str, Any]:
        return {"C": self.C, "state": None if self.state is None else vars(self.state)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        snapshot = tree_map_only(torch.Tensor, lambda t: t.to(self.data.x.device), snapshot)
        # Format 1 raised the costs of small classes, and saved them as row weights.
        self.data = replace(self.data, weights=snapshot.get("weights", self.data.weights))
        self._pose(snapshot["C"])
        self.state = snapshot["state"] and State(**snapshot["state"])
