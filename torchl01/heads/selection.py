"""What a search on held-out rows chose, and the search among given values of the objective's C."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.holdout import fold_numbers
from torchl01.guide.search import Guide, Plan
from torchl01.linalg.products import chunks
from torchl01.solver import report
from torchl01.solver.fit import Fit
from torchl01.solver.inputs import TrainingSet, check_positive
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result

Steps = tuple[int, int] | None

_EDGE = 0.08
_ENOUGH_HELD_OUT = 6000
_GUIDE_HELD_OUT, _HELD_A_CLASS = 3000, 40
"""With fewer, the choice of C and of the blend is noisy enough to cost accuracy."""


class Search(NamedTuple):
    """Heads are pickled with this: its fields keep their order."""

    costs: tuple[float, ...] | None
    """None leaves them to the guide."""
    folds: int
    uncertified: bool
    """Unread, and here for the pickles that hold it."""

    def plan(self, max_iter: int | None) -> Plan:
        limit = min(max_iter or Plan.max_iter, Plan.max_iter)
        return Plan(self.costs, self.folds, _GUIDE_HELD_OUT, _HELD_A_CLASS, limit)


@dataclass(frozen=True)
class Selection:
    """What a search chose."""

    C: float
    steps: Steps
    """The first and last iteration of a fit that stopped early; None for a certified one."""
    scores: dict[tuple[float, Steps], float]
    """The held-out score, from 0 to 1, of every (C, steps) that was tried."""


def selection_of(guide: Guide, steps: Steps) -> Selection:
    """Its scores are the geometric mean of the held-out labels' probabilities."""
    return Selection(guide.C, steps, {(C, steps): math.exp(s) for C, s in guide.scores.items()})


def check_costs(costs: Sequence[float] | None) -> tuple[float, ...] | None:
    if costs is None:
        return None
    if isinstance(costs, str | int | float) or not len(costs):
        raise ValueError(f"the values of C to try must be a non-empty list, not {costs!r}")
    return tuple(sorted({check_positive(cost, "C") for cost in costs}))


def _hits(problem: Problem, result: Result, data: TrainingSet, rows: Tensor) -> Tensor:
    """Whether a kernel fit has each of the rows right, with a soft edge for less noise."""
    fold, features = problem.data, problem.features
    weight, bias = features.export(report.load(problem, result.weight, result.bias))
    basis, dtype = weight.any(0).nonzero()[:, 0], result.weight.dtype
    vectors, weight = fold.x[basis].to(dtype), weight[:, basis].to(dtype)
    kernels = result.kernel if isinstance(result.kernel, list) else [result.kernel]
    margins = bias.new_empty(len(rows))
    for part in chunks(len(rows), max(len(basis), len(weight))):
        x = data.x[rows[part]].to(dtype)
        scores = bias.expand(len(x), -1)
        for kernel, share in zip(kernels, features.mixture.tolist(), strict=True):
            if share and len(basis):
                scores = scores + share * kernel(x, vectors) @ weight.T
        margins[part] = 1 - problem.margin.shortfall(scores, data.labels[rows[part]]).amax(1)
    return torch.sigmoid(margins / (_EDGE * margins.abs().mean() + 1e-300))


def select(
    data: TrainingSet,
    feature_map: Callable[[TrainingSet], FeatureMap],
    search: Search,
    tol: float,
    max_iter: int | None,
    progress: bool | None,
) -> tuple[Result, Selection]:
    """Score each C by its accuracy on folds of one process's rows, and fit the best on all."""
    assert search.costs is not None
    numbers = fold_numbers(data.labels, search.folds)
    weights = torch.ones_like(numbers).double() if data.weights is None else data.weights
    right, total = dict.fromkeys(search.costs, 0.0), 1e-300

    def fit(data: TrainingSet, features: FeatureMap, C: float) -> Fit:
        return Fit.begin(Problem.at_unit_scale(data, features, C, tol), max_iter)

    for number in range(
        min(search.folds, math.ceil(_ENOUGH_HELD_OUT * search.folds / len(numbers)))
    ):
        held, rest = (numbers == number).nonzero()[:, 0], (numbers != number).nonzero()[:, 0]
        fold = data.subset(rest)
        features = feature_map(fold)
        total += float(weights[held].sum())
        for C in search.costs:
            trial = fit(fold, features, C)
            hits = _hits(trial.problem, trial.run(progress), data, held)
            right[C] += float(weights[held] @ hits)
    C = max(right, key=lambda C: right[C])
    selection = Selection(C, None, {(C, None): score / total for C, score in right.items()})
    return fit(data, feature_map(data), C).run(progress), selection
