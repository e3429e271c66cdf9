"""Each row's score for each tag, by plain SVMs that have not seen the row, at their best ridge."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.folds import assign_folds, folds_needed
from torchl01.data.training_set import TrainingSet
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.holdout import HELD_OUT_ROWS
from torchl01.noise.linear_fit import fit_linear
from torchl01.noise.search import MAX_STEPS
from torchl01.noise.weighted_rows import Folds

_FOLDS = 4
_TAGS_AT_ONCE = 16
"""So many are fitted together, and one such batch chooses the ridge for all."""
_NOISE = 0.002
"""Of the mean average precision, from one ridge to the next."""


@dataclass(kw_only=True)
class _TagFolds(Folds):
    """Its `labels` are a (tags, rows) mask."""

    def members(self, part: slice) -> Tensor:
        return self.labels[:, part].to(self.weights.dtype)

    @cached_property
    def class_weights(self) -> Tensor:
        return self.clipped.ranks.sum(self.weights @ self.members(slice(None)).T).clamp_min(1e-6)

    def fit(self, ridge: float, start: Tensor | None = None) -> Tensor:
        """Return the (folds, tags, columns + 1) coefficients of SVMs with a squared hinge."""

        def squared_hinge(scores: Tensor, part: slice) -> tuple[Tensor, Tensor]:
            negated = 1 - 2 * self.members(part)
            shortfalls = scores.mul_(negated).add_(1).clamp_min_(0)
            return shortfalls.square().sum(1, keepdim=True) / 2, shortfalls.mul_(negated)

        if start is None:
            shares = self.class_weights / self.clipped.ranks.sum(self.weights.sum(1, keepdim=True))
            start = torch.nn.functional.pad(2 * shares[..., None] - 1, (self.clipped.size, 0))
        return fit_linear(self, squared_hinge, C=1 / ridge, start=start, max_steps=MAX_STEPS)

    def scores(self, models: Tensor) -> Tensor:
        """Return (2, tags, rows) scores: by the fold that holds a row out, and the others' mean."""
        scores, held = self.clipped.scores(models), (self.weights == 0)[:, None]
        return torch.stack([(scores * held).sum(0), (scores * ~held).sum(0) / (_FOLDS - 1)])


def score_tags(clipped: ClippedRows, data: TrainingSet, tags: Tensor) -> tuple[Tensor, float]:
    """Return `_TagFolds.scores` for a (tags, rows) mask, and the ridge for rows like `clipped`."""
    ranks = data.ranks
    groups = None if data.groups is None else ranks.concatenate(data.groups)
    numbers = assign_folds(ranks.concatenate(data.labels), _FOLDS, groups)
    # A tag's only row needs a score too.
    in_turn = torch.arange(len(numbers), device=numbers.device) if groups is None else groups
    numbers = numbers.where(numbers >= 0, in_turn % _FOLDS)
    held = torch.nn.functional.one_hot(numbers[ranks.own_rows(len(data.labels))], _FOLDS).T
    weights = ((1 - held) * data.row_weights / data.mean_weight).to(clipped.dtype)

    def folds_of(some: Tensor) -> _TagFolds:
        return _TagFolds(clipped=clipped, labels=some, classes=len(some), weights=weights)

    # The search takes common and rare tags alike, but none with too few rows to be scored.
    counts, order = ranks.sum(tags.sum(1)).sort(descending=True, stable=True)
    usable = order[: max(int((counts >= _FOLDS).sum()), 1)]
    searched = usable[:: (len(usable) - 1) // _TAGS_AT_ONCE + 1]
    enough = weights[: folds_needed(len(numbers), _FOLDS, 2 * HELD_OUT_ROWS)]
    ridge = _best_ridge(replace(folds_of(tags[searched]), weights=enough), rows=len(numbers))
    batches = map(folds_of, tags.split(_TAGS_AT_ONCE))
    scores = torch.cat([each.scores(each.fit(ridge)) for each in batches], 1)
    return scores, ridge * data.mean_weight


def _best_ridge(folds: _TagFolds, *, rows: int) -> float:
    """Lower the ridge by thirds until the mean average precision falls, or has twice not risen.

    The result is the mean of those tried, on a log scale and weighted towards the best.
    """
    ranks, ridges = folds.clipped.ranks, rows / 100 / 3.0 ** torch.arange(12, device="cpu")
    held = (folds.weights == 0).any(0).nonzero()[:, 0]
    tags = ranks.concatenate(folds.labels.T[held].byte()).T
    models, found = None, list[float]()
    for ridge in ridges.tolist():
        models = folds.fit(ridge, models)
        scores = ranks.concatenate(folds.scores(models)[0].T[held]).T
        found.append(float(average_precision(scores, tags).mean()))
        if len(found) > 2 and found[-1] < max(max(found) - _NOISE, found[-3] + _NOISE):
            break
    shares = (ridges.new_tensor(found) / _NOISE).softmax(0)
    return float((shares @ ridges[: len(found)].log()).exp())


def average_precision(scores: Tensor, tags: Tensor) -> Tensor:
    """Return that of each tag's ranking of the rows; 0 for a tag that no row has."""
    hits = tags.gather(1, scores.argsort(dim=1, descending=True, stable=True)).float()
    precisions = hits.cumsum(1) / torch.ones_like(hits[:1]).cumsum(1)
    return (precisions * hits).sum(1) / hits.sum(1).clamp_min(1)
