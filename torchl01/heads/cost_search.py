"""Scoring given values of the objective's C by their accuracy on other rows."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.folds import assign_folds, folds_needed
from torchl01.data.training_set import TrainingSet
from torchl01.heads.records import FitOptions
from torchl01.heads.trusted import TrustedRows, score_other_rows
from torchl01.linalg.stored import Matrix
from torchl01.solver import conversion
from torchl01.solver.admm import AdmmRun
from torchl01.solver.batch.api import fit_batch
from torchl01.solver.batch.inputs import check_batch
from torchl01.solver.kernel.assembly import PRECOMPUTED
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.phases.restarts import suits_restarts
from torchl01.solver.problem import FeatureMap, Problem

MakeFeatureMap = Callable[[TrainingSet], FeatureMap]
"""Builds a head's feature map for some rows."""


class _Split(NamedTuple):
    """A mask of the rows to fit on, and the features, labels and weights of the rows to score."""

    trains: Tensor
    x: Matrix
    labels: Tensor
    weights: Tensor


class _Trial(NamedTuple):
    """One fit at one C, and how it did on the rows that judge it."""

    C: float
    margins: Tensor
    """Each of those rows' least margin."""
    weights: Tensor


def score_costs(
    options: FitOptions,
    data: TrainingSet,
    make_feature_map: MakeFeatureMap,
    trusted: TrustedRows | None,
    progress: bool | None,
) -> dict[float, float]:
    """Return each C's weighted accuracy on the trusted rows, or else on held-out ones.

    Near misses count in part.
    """
    assert options.costs is not None
    splits = _splits(options, data, trusted)
    whole = options.unit_scale_problem(data, make_feature_map(data), C=1.0)
    # A batch would take two classes of many for the papers' problem, whose C is not the same.
    if suits_restarts(whole) and (whole.classes > 2 or data.num_classes == 2):
        trials = _in_one_batch(options, whole, splits)
    else:
        trials = _one_by_one(options, data, make_feature_map, splits, progress)

    soft_edge = options.settings.cost_search.soft_edge
    hits, totals = dict.fromkeys(options.costs, 0.0), dict.fromkeys(options.costs, 1e-300)
    for C, margins, weights in trials:
        right = torch.sigmoid(margins / (soft_edge * margins.abs().mean() + 1e-300))
        hits[C] += float(weights @ right)
        totals[C] += float(weights.sum())
    return {C: hits[C] / totals[C] for C in hits}


def _splits(options: FitOptions, data: TrainingSet, trusted: TrustedRows | None) -> list[_Split]:
    """Fit on all rows and score the trusted ones; or hold out folds until enough rows have been."""
    if trusted is not None:
        everyone, ones = torch.ones_like(data.labels).bool(), torch.ones_like(trusted.labels)
        return [_Split(trains=everyone, x=trusted.x, labels=trusted.labels, weights=ones.double())]
    numbers, weights = assign_folds(data.labels, options.folds, data.groups), _row_weights(data)
    count = folds_needed(len(numbers), options.folds, options.settings.cost_search.held_out_rows)
    return [
        _Split(trains=~held, x=data.x[held], labels=data.labels[held], weights=weights[held])
        for held in (numbers == number for number in range(count))
    ]


def _row_weights(data: TrainingSet) -> Tensor:
    return torch.ones_like(data.labels).double() if data.weights is None else data.weights


def _trial(C: float, problem: Problem, model: Tensor, split: _Split) -> _Trial:
    scores = score_other_rows(problem, model, split.x)
    return _Trial(C, 1 - problem.margin.shortfall(scores, split.labels).amax(1), split.weights)


def _one_by_one(
    options: FitOptions,
    data: TrainingSet,
    make_feature_map: MakeFeatureMap,
    splits: list[_Split],
    progress: bool | None,
) -> Iterator[_Trial]:
    assert options.costs is not None
    for split in splits:
        train = data if split.trains.all() else data.subset(split.trains.nonzero()[:, 0])
        feature_map = make_feature_map(train)
        for C in options.costs:
            problem = options.unit_scale_problem(train, feature_map, C=C)
            result = AdmmRun.begin(problem, options.max_iter).run(progress)
            yield _trial(
                C, problem, conversion.to_model(problem, result.weight, result.bias), split
            )


def _in_one_batch(options: FitOptions, whole: Problem, splits: list[_Split]) -> Iterator[_Trial]:
    """Fit every split at every C on the one kernel matrix, with weight 0 for held-out rows."""
    assert options.costs is not None
    assert isinstance(whole.feature_map, KernelMap)
    data, cases = whole.data, list(itertools.product(splits, options.costs))
    everyone = torch.arange(len(data.labels), device=whole.device)
    weights = torch.stack([split.trains for split, _ in cases]) * _row_weights(data)
    inputs = check_batch(
        whole.feature_map.gram(everyone, everyone, torch.float64),
        data.labels,
        C=[C for _, C in cases],
        ridge=options.ridge or 0.0,
        sample_weight=weights,
        class_weight=None,
        ignore_index=-1,
        kernel=PRECOMPUTED,
    )
    fits = fit_batch(
        inputs,
        tol=options.tol,
        max_iter=options.max_iter,
        budget=whole.feature_map.budget,
        settings=options.settings.solver,
    )
    # The matrix was at unit scale, so these are the feature map's models.
    models = torch.cat([fits.weight, fits.bias[..., None]], -1).view(
        len(cases), whole.margin.width, -1
    )
    for (split, C), model in zip(cases, models, strict=True):
        yield _trial(C, whole, model, split)
