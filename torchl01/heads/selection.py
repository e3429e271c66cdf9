"""Choosing C, and a point on the path, from held-out training rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.heads.costs import default_costs
from torchl01.linalg.products import chunks
from torchl01.solver import loop
from torchl01.solver.inputs import TrainingSet, check_positive
from torchl01.solver.problem import FeatureMap
from torchl01.solver.ranks import Ranks
from torchl01.solver.result import Result, Status
from torchl01.solver.state import DONE, State
from torchl01.solver.task import Task

Window = tuple[int, int]
"""The first and the last iteration of an average of path points."""

Candidate = tuple[float, Window | None]

_WINDOWS: tuple[Window, ...] = ((3, 14), (3, 4), (3, 8), (8, 14))
_LAST = (14, 14)
_EDGE = 0.08
_RATIO = 2.5
_ENOUGH_HELD_OUT = 6000


class Search(NamedTuple):
    costs: tuple[float, ...] | None
    """None walks outward from the default C for as long as the score rises."""
    folds: int
    along_path: bool


@dataclass(frozen=True)
class Selection:
    """What a search chose."""

    C: float
    steps: Window | None
    """The iterations whose points were averaged; None for the certified end of the path."""
    scores: dict[Candidate, float]
    """The smoothed held-out accuracy of every (C, steps) that was tried."""


def check_costs(costs: Sequence[float] | None) -> tuple[float, ...] | None:
    if costs is None:
        return None
    if isinstance(costs, str | int | float) or not len(costs):
        raise ValueError(f"the values of C to try must be a non-empty list, not {costs!r}")
    return tuple(sorted({check_positive(cost, "C") for cost in costs}))


def fold_numbers(labels: Tensor, folds: int) -> Tensor:
    """Deal each class's rows out in turn, in a fixed shuffle. A class's only row gets no fold."""
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(labels), generator=generator, device="cpu").to(labels.device)
    order = order[labels[order].argsort(stable=True)]
    return (order.argsort() % folds).masked_fill(torch.bincount(labels)[labels] < 2, -1)


class _Path:
    """A fit that remembers its first points."""

    def __init__(self, task: Task, max_iter: int, neighbour: "_Path | None" = None) -> None:
        self.task, self.max_iter = task, max_iter
        self.points: list[Tensor] = []
        self.state = task.begin(max_iter)
        if neighbour is not None and neighbour.points and task.problem.features.kernel is None:
            # The convex start of a nearby C leaves one step of this one's to do.
            self.points = neighbour.points[:2]
            self.state.model, self.state.phase_steps = neighbour.points[:3][-1], 2

    def _remember(self, state: State, last: int) -> bool:
        self.points.append(state.model)
        return len(self.points) >= last

    def point(self, window: Window | None, progress: bool | None = False) -> Tensor:
        """The mean of the window's points, each scaled to their mean norm; or the last point."""
        problem, state = self.task.problem, self.state
        if window is None:
            loop.run(problem, state, self.max_iter, progress)
            return state.model
        if len(self.points) < window[1]:
            loop.run(
                problem, state, self.max_iter, progress, lambda s: self._remember(s, window[1])
            )
        points = torch.stack(self.points[window[0] - 1 : window[1]] or self.points[-1:])
        norms = points[:, :, :-1].flatten(1).norm(dim=1).clamp_min(1e-30)
        return (points * (norms.mean() / norms)[:, None, None]).mean(0)


class _Fold:
    """One split, with one feature map that serves every C."""

    def __init__(
        self, data: TrainingSet, held: Tensor, feature_map: Callable[[TrainingSet], FeatureMap]
    ) -> None:
        self.all, self.held = data, held.nonzero()[:, 0]
        self.data = data.subset((~held).nonzero()[:, 0])
        self.features = feature_map(self.data)

    def hits(self, task: Task, models: list[Tensor]) -> Tensor:
        """(rows, models): whether a held-out row is right, with a soft edge for less noise."""
        data, margin = self.all, task.problem.margin
        stacked, margins = torch.cat(models), [models[0].new_zeros(0, len(models))]
        for part in chunks(len(self.held), max(data.x.shape[1], len(stacked))):
            rows = self.held[part]
            scores = self.features.predict(stacked, data.x[rows]).split(margin.width, 1)
            worst = [margin.shortfall(each, data.labels[rows]).amax(1) for each in scores]
            margins.append(1 - torch.stack(worst, 1).double())
        found = torch.cat(margins)
        count = max(data.ranks.count(len(found), found.device), 1)
        size = data.ranks.sum(found.abs().sum(0)) / count
        return torch.sigmoid(found / (_EDGE * size + 1e-300))


class _Ledger:
    """Every candidate's hits on the same held-out rows."""

    def __init__(self, ranks: Ranks, shares: Tensor) -> None:
        self.ranks, self.shares = ranks, shares
        self.hits: dict[Candidate, Tensor] = {}

    def add(self, candidate: Candidate, hits: Tensor) -> None:
        self.hits[candidate] = torch.cat([self.hits.get(candidate, hits[:0]), hits])

    def score(self, candidate: Candidate) -> float:
        return float(self.ranks.sum(self.shares @ self.hits[candidate]))

    def lead(self, candidate: Candidate, reference: Candidate) -> float:
        """How far `candidate` is ahead of `reference`, less one standard error of that."""
        gains = self.shares * (self.hits[candidate] - self.hits[reference])
        mean = self.ranks.sum(gains.sum())
        return float(mean - self.ranks.sum((gains - self.shares * mean).square().sum()).sqrt())


def select(
    data: TrainingSet,
    feature_map: Callable[[TrainingSet], FeatureMap],
    search: Search,
    tol: float,
    max_iter: int,
    progress: bool | None,
) -> tuple[Result, Selection]:
    """Score the candidates on folds, and fit the best on all rows."""
    judged_by, default, ranks = data.weights, math.nan, data.ranks
    if search.costs is None:
        data, default = default_costs(data, linear=search.along_path)
    numbers = fold_numbers(data.labels, search.folds)
    rows = ranks.count(len(numbers), numbers.device)
    used = min(search.folds, math.ceil(_ENOUGH_HELD_OUT * search.folds / rows))
    held = torch.cat([torch.nonzero(numbers == number)[:, 0] for number in range(used)])
    shares = torch.ones_like(held, dtype=torch.float64) if judged_by is None else judged_by[held]
    ledger = _Ledger(ranks, shares / ranks.sum(shares.sum()).clamp_min(1e-300))

    def task(data: TrainingSet, features: FeatureMap, C: float) -> Task:
        return Task(data, features, C / features.scale**2, tol)

    def evaluate(costs: Sequence[float], windows: Sequence[Window | None]) -> None:
        for number in range(used):
            fold, path = _Fold(data, numbers == number, feature_map), None
            for C in costs:
                path = _Path(task(fold.data, fold.features, C), max_iter, path)
                hits = fold.hits(path.task, [path.point(window, progress) for window in windows])
                for window, column in zip(windows, hits.T, strict=True):
                    ledger.add((C, window), column)

    usual = _WINDOWS[0] if search.along_path else None
    windows = [*_WINDOWS, _LAST] if search.along_path else [None]

    def best() -> Candidate:
        """Only a lead beyond the noise moves the choice from the default."""
        C = default if search.costs is None else max(costs, key=lambda C: ledger.score((C, usual)))
        others = [key for key in ledger.hits if key[1] != _LAST]
        return max([(C, usual), *others], key=lambda key: ledger.lead(key, (C, usual)))

    costs = list(search.costs or (default / _RATIO, default, default * _RATIO))
    evaluate(costs, windows)
    for _ in range(0 if search.costs else 4 if rows < _ENOUGH_HELD_OUT else 1):
        C, window = best()
        if (
            C in costs[1:-1]
            or ledger.lead((C, window), (costs[1 if costs[0] == C else -2], window)) < 3e-3
        ):
            break
        further = C * _RATIO if costs[-1] == C else C / _RATIO
        evaluate([further], windows)
        costs = sorted([*costs, further])
    C, window = best()
    # The end of the path is worth its cost only if the last point seen was still gaining.
    if search.along_path and ledger.score((C, _LAST)) >= ledger.score((C, window)):
        evaluate([C], [None])
        C, window = best()
    scores = {key: ledger.score(key) for key in ledger.hits if key[1] != _LAST}
    path = _Path(task(data, feature_map(data), C), max_iter)
    model, state = path.point(window, progress), path.state
    if window is None or state.phase == DONE and window[0] > len(path.points):
        return path.task.conclude(state), Selection(C, None, scores)
    multipliers = state.shifts * state.sigma
    result = path.task.report(model, state.keys, multipliers, state.history, Status.EARLY_STOPPED)
    return result, Selection(C, window, scores)
