"""What a search on held-out rows chose, and the search among given values of the objective's C."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.copies import find_copies
from torchl01.guide.distinct import distinct_rows
from torchl01.guide.features import linear_view
from torchl01.guide.holdout import fold_numbers
from torchl01.guide.search import Guide, Plan
from torchl01.heads.trusted import Trusted, scores_of
from torchl01.solver import report
from torchl01.solver.fit import Fit
from torchl01.solver.inputs import TrainingSet, check_positive
from torchl01.solver.linear.rows import Rows
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result

Steps = tuple[int, int] | None

_EDGE = 0.08
_ENOUGH_HELD_OUT = 6000
_GUIDE_HELD_OUT, _HELD_A_CLASS = 3000, 40
"""With fewer, the choice of C and of the blend is noisy enough to cost accuracy."""


class Settings(NamedTuple):
    """What a head tells the solver."""

    ridge: float | None
    """At unit scale. None leaves it to the search."""
    tol: float
    max_iter: int | None


class Search(NamedTuple):
    """Heads are pickled with this: its fields keep their order."""

    costs: tuple[float, ...] | None
    """None leaves them to the guide."""
    folds: int
    uncertified: bool
    """Unread, and here for the pickles that hold it."""

    def plan(self) -> Plan:
        return Plan(
            costs=self.costs,
            folds=self.folds,
            held_out=_GUIDE_HELD_OUT,
            held_a_class=_HELD_A_CLASS,
            landmarks_a_column=1,  # Under a ridge the guide need not part the rows itself.
        )


@dataclass(frozen=True)
class Selection:
    """What a search chose."""

    C: float
    """The guide's; or the objective's, if a kernel head was given a list."""
    steps: Steps
    """None. In a head that an earlier release saved, the first and last iteration of its fit."""
    scores: dict[tuple[float, Steps], float]
    """The held-out score, from 0 to 1, of every (C, steps) that was tried."""
    ridge: float = 0.0
    """At the heads' unit scale, for a row of weight 1."""


def selection_of(guide: Guide, ridge: float) -> Selection:
    """Its scores are the geometric mean of the held-out labels' probabilities."""
    scores: dict[tuple[float, Steps], float]
    scores = {(C, None): math.exp(score) for C, score in guide.scores.items()}
    return Selection(C=guide.C, steps=None, scores=scores, ridge=ridge)


def check_costs(costs: Sequence[float] | None) -> tuple[float, ...] | None:
    if costs is None:
        return None
    if isinstance(costs, str | int | float) or not len(costs):
        raise ValueError(f"the values of C to try must be a non-empty list, not {costs!r}")
    return tuple(sorted({check_positive(cost, "C") for cost in costs}))


def _hits(fit: Fit, result: Result, x: Tensor, labels: Tensor) -> Tensor:
    """Whether a fit has each of these other rows right, with a soft edge for less noise."""
    problem = fit.problem
    scores = scores_of(problem, report.load(problem, result.weight, result.bias), x)
    margins = 1 - problem.margin.shortfall(scores, labels).amax(1)
    return torch.sigmoid(margins / (_EDGE * margins.abs().mean() + 1e-300))


def _folds(data: TrainingSet, folds: int) -> Iterator[tuple[TrainingSet, Tensor, Tensor, Tensor]]:
    """Rows to fit on, and the held-out features, labels and weights, until there are enough."""
    numbers = fold_numbers(data.labels, folds, data.groups)
    weights = torch.ones_like(numbers).double() if data.weights is None else data.weights
    for number in range(min(folds, math.ceil(_ENOUGH_HELD_OUT * folds / len(numbers)))):
        held, rest = numbers == number, (numbers != number).nonzero()[:, 0]
        yield data.subset(rest), data.x[held], data.labels[held], weights[held]


def select(
    data: TrainingSet,
    feature_map: Callable[[TrainingSet], FeatureMap],
    search: Search,
    trusted: Trusted | None,
    settings: Settings,
    progress: bool | None,
) -> tuple[Result, Selection]:
    """Score each C by its accuracy on held-out or trusted rows, and fit the best on all rows.

    It is for the kernel heads, whose rows are in one process.
    """
    assert search.costs is not None
    copies = find_copies(linear_view(Rows(data.x, data.ranks), data), data.labels)
    distinct = distinct_rows(data, copies)
    data = distinct.counted_once(data)
    splits = _folds(distinct.data, search.folds)
    if trusted is not None:
        splits = iter([(data, *trusted, torch.ones_like(trusted.labels).double())])

    def begin(data: TrainingSet, features: FeatureMap, C: float) -> Fit:
        problem = Problem.at_unit_scale(data, features, C, settings.tol, settings.ridge or 0.0)
        return Fit.begin(problem, settings.max_iter)

    right, total = dict.fromkeys(search.costs, 0.0), 1e-300
    for fold, x, labels, weights in splits:
        features = feature_map(fold)
        total += float(weights.sum())
        for C in search.costs:
            trial = begin(fold, features, C)
            right[C] += float(weights @ _hits(trial, trial.run(progress), x, labels))
    best = max(right, key=lambda C: right[C])
    scores: dict[tuple[float, Steps], float] = {(C, None): right[C] / total for C in right}
    selection = Selection(C=best, steps=None, scores=scores, ridge=settings.ridge or 0.0)
    return begin(data, feature_map(data), best).run(progress), selection
