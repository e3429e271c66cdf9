"""The whole of a small fit: a batch of restarts of the one problem, of which the best is kept."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchl01.solver.batch import finish
from torchl01.solver.batch.codes import by_rival_class, class_axes, make_codes
from torchl01.solver.batch.problems import Problems, take
from torchl01.solver.batch.run import BatchRun, Progress, Rounds
from torchl01.solver.batch.systems import FeatureSide, GramSide, step_costs
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.phases.base import Done, Phase
from torchl01.solver.phases.finish import Finish
from torchl01.solver.problem import Problem
from torchl01.solver.state import BestPoint, State


def _step_costs(problem: Problem) -> tuple[float, float]:
    columns = problem.feature_map.size if problem.feature_map.kernel is None else None
    return step_costs(problem.total_rows, columns, problem.classes)


def suits_restarts(problem: Problem) -> bool:
    """Whether the problem is small enough for a batch. That needs one kernel, and one process."""
    mixture, settings = problem.feature_map.mixture, problem.settings
    return (
        problem.ranks.size == 1
        and (mixture is None or len(mixture) == 1)
        and problem.work <= settings.path.small_work
        and min(_step_costs(problem)) <= settings.batch.max_cost
    )


class _Copies:
    """A problem as a batch of equal ones."""

    def __init__(self, problem: Problem) -> None:
        self.problem, feature_map = problem, problem.feature_map
        self.labels = labels = problem.labels[None]
        weights = (
            torch.ones_like(labels).double() if problem.weights is None else problem.weights[None]
        )

        # Two classes of many are still the joint problem, whose codes have the squared length 2.
        self.axes = class_axes(problem.classes, problem.device)
        self.codes = make_codes(labels, weights, problem.classes)
        if problem.margin.width == 1:
            self.axes = self.axes.diff(dim=0)
        elif problem.classes == 2:
            self.axes, self.codes = self.axes * math.sqrt(2), self.codes * math.sqrt(2)

        feature_cost, gram_cost = _step_costs(problem)
        self.system: FeatureSide | GramSide
        self.rows = None
        if isinstance(feature_map, LinearMap):
            self.rows = feature_map.rows.block(slice(None), torch.float64)[None]
            if feature_cost <= gram_cost:
                self.system = FeatureSide.of(self.rows, self.codes)
            else:
                self.system = GramSide.of(self.rows @ self.rows.mT, self.codes)
        else:
            everyone = torch.arange(labels.shape[1], device=problem.device)
            kernel = feature_map.gram(everyone, everyone, torch.float64)
            self.system = GramSide.of(kernel[None], self.codes)

        one = torch.ones_like(weights[:, :1])
        single = Problems.of(
            self.system,
            codes=self.codes,
            labels=labels,
            weights=weights,
            C=problem.C * one,
            ridge=problem.ridge * one if problem.ridge else None,
        )
        settings = problem.settings.restarts
        affordable = int(settings.total_cost / min(feature_cost, gram_cost))
        count = min(max(affordable, 1), settings.max_restarts)
        self.problems = take(single, labels.new_zeros(count))

    def rounds(self) -> Rounds:
        """Return rounds that spread the copies evenly over bands and discounts."""
        problems, settings = self.problems, self.problem.settings
        usual, count = Rounds.usual(problems, settings), len(problems.C)
        restarts = settings.restarts
        places = torch.arange(usual.discounts.numel(), device=self.problem.device)
        places = places.view(-1, count).T.double()

        def spread_over(bounds: tuple[float, float], stride: float) -> Tensor:
            return bounds[0] * (bounds[1] / bounds[0]) ** (places * stride % 1)

        # Irrational strides leave no two restarts alike, and no large gap between them.
        widening = usual.opening_bands[:, :1] / settings.start.cold_band
        bands = widening * spread_over(restarts.bands, math.sqrt(2))
        discounts = spread_over(restarts.discounts, math.sqrt(3))
        last_bands = usual.last_bands[:, :1] * spread_over(restarts.last_bands, math.sqrt(5))
        # The first round starts from w = 0, so its band must hold every row.
        bands[:, 0] = usual.opening_bands[:, 0]
        discounts[:1, :1].fill_(1)
        return Rounds(bands, last_bands, discounts)

    def to_model(self, model: Tensor) -> Tensor:
        """Convert one copy's (1, size) model to the feature map's."""
        if self.rows is not None:
            weight = self.system.weight(model, self.codes, self.rows)
        else:
            assert isinstance(self.system, GramSide)
            weight = self.system.coefficients(model, self.codes)
        return self.axes @ torch.cat([weight[0], model[0, -weight.shape[1] :, None]], 1)

    def by_key(self, values: Tensor) -> Tensor:
        """Lay out one copy's (1, constraints) values by the constraints' keys."""
        if self.problem.margin.width > 1:
            values = by_rival_class(values, self.labels, self.problem.classes)
        return values.flatten()


@dataclass(kw_only=True)
class Restarts(Phase):
    """Runs the batched ADMM on copies of the problem. An iteration is one stage of that run."""

    name = "path"
    progress: Progress | None = None
    _copies: _Copies | None = field(default=None, init=False, repr=False, compare=False)
    _run: BatchRun | None = field(default=None, init=False, repr=False, compare=False)

    def _begun(self, problem: Problem) -> tuple[_Copies, BatchRun]:
        if self._copies is None or self._run is None:
            self._copies = copies = _Copies(problem)
            self.progress = self.progress or Progress.at_the_start(copies.problems)
            self._run = BatchRun(
                problems=copies.problems,
                rounds=copies.rounds(),
                progress=self.progress,
                tol=problem.tol,
                settings=replace(problem.settings, batch=problem.settings.restarts.batch),
            )
        return self._copies, self._run

    def step(self, problem: Problem, state: State) -> Phase:
        """Run a stage, and return the phase of the next iteration."""
        _, run = self._begun(problem)
        name = run.phase_name
        steps = run.advance()
        line = {"iteration": len(state.history) + 1, "phase": name, "steps": steps}
        state.history.append(line | {"figures": run.figures()})
        if not run.done:
            return self
        solved, gap = self.write_point(problem, state)
        return Done(violation=gap) if solved else Finish()

    def write_point(self, problem: Problem, state: State) -> tuple[bool, float]:
        """Put the best copy's point in the state. Return whether it is solved, and its gap."""
        _read_figures(state.history)
        copies, run = self._begun(problem)
        progress, leader = run.progress, run.leader()
        iterate, best, review = take((progress.iterate, progress.best, progress.review), leader)
        one_class = finish.keeps_one_class(take(copies.problems, leader), iterate.kept)
        numbers = [review.solved, review.gap, iterate.sigma[0], best.objective[0], one_class]
        solved, gap, state.sigma, objective, constant = torch.cat(numbers).tolist()

        scaled_duals = copies.by_key(iterate.scaled_duals)
        state.model, state.kept = copies.to_model(iterate.model), iterate.kept[0]
        state.keys = scaled_duals.nonzero()[:, 0]
        state.scaled_duals = scaled_duals[state.keys]
        state.best = BestPoint(
            model=copies.to_model(best.model),
            kept=best.kept[0],
            mixture=problem.feature_map.mixture,
            objective=objective,
        )
        if solved and constant:
            state.model, gap = problem.constant_model()[0], 0.0
            state.forget_multipliers()
        return bool(solved), gap


def _read_figures(history: list[dict[str, Any]]) -> None:
    """Replace the `BatchRun.figures` in a history by named numbers, with one wait for them all."""
    lines = [line for line in history if "figures" in line]
    if not lines:
        return
    names = ("sigma", "objective", "working_set", "stationarity", "feasibility")
    table = torch.stack([line.pop("figures") for line in lines]).tolist()
    for line, figures in zip(lines, table, strict=True):
        line.update(zip(names, figures, strict=True))
        line["working_set"] = int(line["working_set"])
