"""Scoring given values of the objective's C by their accuracy on other rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.folds import assign_folds, folds_needed
from torchl01.data.training_set import TrainingSet
from torchl01.heads.records import FitOptions
from torchl01.heads.trusted import TrustedRows, score_other_rows
from torchl01.solver import conversion
from torchl01.solver.admm import AdmmRun
from torchl01.solver.problem import FeatureMap


class Split(NamedTuple):
    """Rows to fit on, and the features, labels and weights of rows to score."""

    train: TrainingSet
    x: Tensor
    labels: Tensor
    weights: Tensor


def held_out_splits(options: FitOptions, data: TrainingSet) -> Iterator[Split]:
    """Hold out one fold after another, until enough rows have been."""
    numbers = assign_folds(data.labels, options.folds, data.groups)
    weights = torch.ones_like(numbers).double() if data.weights is None else data.weights
    wanted_rows = options.settings.cost_search.held_out_rows
    for number in range(folds_needed(len(numbers), options.folds, wanted_rows)):
        held = numbers == number
        train = data.subset((~held).nonzero()[:, 0])
        yield Split(train=train, x=data.x[held], labels=data.labels[held], weights=weights[held])


def trusted_split(data: TrainingSet, trusted: TrustedRows) -> Split:
    """Fit on all rows, and score the trusted ones."""
    weights = torch.ones_like(trusted.labels).double()
    return Split(train=data, x=trusted.x, labels=trusted.labels, weights=weights)


def score_costs(
    options: FitOptions,
    splits: Iterable[Split],
    make_feature_map: Callable[[TrainingSet], FeatureMap],
    progress: bool | None,
) -> dict[float, float]:
    """Return each C's weighted accuracy over the splits, in which near misses count in part."""
    assert options.costs is not None
    soft_edge = options.settings.cost_search.soft_edge
    hits, total = dict.fromkeys(options.costs, 0.0), 1e-300
    for split in splits:
        feature_map = make_feature_map(split.train)
        total += float(split.weights.sum())
        for C in options.costs:
            problem = options.unit_scale_problem(split.train, feature_map, C=C)
            result = AdmmRun.begin(problem, options.max_iter).run(progress)
            model = conversion.to_model(problem, result.weight, result.bias)
            scores = score_other_rows(problem, model, split.x)
            margins = 1 - problem.margin.shortfall(scores, split.labels).amax(1)
            right = torch.sigmoid(margins / (soft_edge * margins.abs().mean() + 1e-300))
            hits[C] += float(split.weights @ right)
    return {C: hits[C] / total for C in hits}
