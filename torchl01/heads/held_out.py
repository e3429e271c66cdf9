"""Checking the judged fit against plain ones, on rows that none of them was fitted to.

The label model can take its own misfit for wrong labels. Held-out rows then show a plain fit to be
right more often. All candidates and folds are fitted roughly, as one batch, on the judge's sample.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.heads.weighing import Weighing
from torchl01.noise.holdout import SIGNIFICANT
from torchl01.noise.judge import Judge
from torchl01.noise.linear_fit import fit_linear
from torchl01.noise.search import MAX_STEPS

_FIRST_STEPS = 4
"""On deep features, so many steps show that no plain fit can gain half a point."""


def best_on_held_out_rows(judge: Judge, candidates: Sequence[Weighing], unit: float) -> Weighing:
    """Return the first candidate, unless another is right on significantly more held-out labels.

    `unit` is the ridge that the label model's rows see as 1.
    """
    holdout = judge.model.holdout
    start = (judge.model.fold_models + holdout.folds.prior_model()) / judge.model.logits_per_margin
    models = start[:, None].repeat(1, len(candidates), 1, 1)
    for steps in _FIRST_STEPS, MAX_STEPS:
        models = _fit_on_folds(judge, candidates, unit, start=models, steps=steps)
        first, *others = map(holdout.hits, holdout.scored(models).scores)
        if all(holdout.sure_gain(first - hits, errors=SIGNIFICANT) > -0.005 for hits in others):
            return candidates[0]
    gains = [0.0, *(holdout.sure_gain(hits - first, errors=SIGNIFICANT) for hits in others)]
    return candidates[gains.index(max(gains))]


def _fit_on_folds(
    judge: Judge, candidates: Sequence[Weighing], unit: float, *, start: Tensor, steps: int
) -> Tensor:
    """Improve the (folds, candidates, classes, columns + 1) coefficients of the SVMs."""
    holdout = judge.model.holdout
    folds, rows = holdout.folds, holdout.trained
    for taken in holdout.sample.rows, judge.distinct.rows:
        rows = rows if taken is None else taken[rows]
    fold_count = len(folds.weights)
    weight_factors = torch.stack(
        [each.weight_factors[rows] * (unit / each.ridge) for each in candidates]
    )
    squared_bands = torch.stack([each.squared_bands[rows] for each in candidates])
    squared_bands = squared_bands.to(folds.weights).repeat(fold_count, 1)[:, None]
    batch = replace(
        folds, weights=(folds.weights[:, None] * weight_factors.to(folds.weights)).flatten(0, 1)
    )
    batch.class_means = folds.class_means.repeat_interleave(len(candidates), 0)

    def capped_squared_hinge(scores: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        own = folds.labels[part].expand(len(scores), 1, -1)
        shortfalls = scores.sub_(scores.gather(1, own) - 1).clamp_min_(0).scatter_(1, own, 0.0)
        squares, caps = shortfalls.square().sum(1, keepdim=True), squared_bands[..., part]
        shortfalls *= squares < caps
        gradient = shortfalls.scatter_(1, own, -shortfalls.sum(1, keepdim=True))
        return squares.minimum(caps) / 2, gradient

    models = fit_linear(
        batch, capped_squared_hinge, C=1.0, start=start.flatten(0, 1), max_steps=steps
    )
    return models.view_as(start)
