"""The rows on which the search trains its models, and those on which it scores them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.folds import assign_folds
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.noise.calibration import HeldOutScores
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.weighted_rows import Folds, WeightedRows, sample_rows

HELD_OUT_ROWS = 3000
"""With fewer, the choice of C is noisy enough to cost accuracy."""
MIN_CLASS_ROWS = 10
"""Fewer rows of a class can show nothing about it."""
SIGNIFICANT = 2.5
"""Standard errors, by which one fit must be right on more held-out rows than another to win."""


@dataclass(frozen=True, kw_only=True)
class Holdout:
    """A sample of the rows, cut into folds."""

    sample: WeightedRows
    folds: Folds
    """Of the sample's rows that some fold trains on."""
    trained: Tensor
    """Those rows' places in the sample."""
    rows: Tensor
    """The held-out rows' places in the sample."""
    held: WeightedRows
    """Those rows."""
    numbers: Tensor
    """The fold that holds each of those out."""

    @property
    def ranks(self) -> Ranks:
        return self.folds.clipped.ranks

    @property
    def size(self) -> int:
        """The rows in the sample, over all ranks."""
        return self.ranks.count(len(self.sample.labels), self.rows.device)

    def scored(self, models: Tensor) -> HeldOutScores:
        """Score each held-out row by the models of the fold that held it out.

        `models` is (folds, classes, columns + 1), or has a further axis after the first for
        several.
        """
        models, held = models if models.ndim == 4 else models[:, None], self.held
        found = models.new_empty(1, *models.shape[1:3], len(self.rows))
        for part, scores in held.clipped.sweep(models):
            torch.gather(scores, 0, self.numbers[part].expand_as(scores[:1]), out=found[..., part])
        prior = self.folds.log_prior.mean(0)
        return HeldOutScores(
            scores=found[0],
            log_prior=prior,
            labels=held.labels,
            weights=held.weights,
            ranks=self.ranks,
        )

    def sure_gain(self, gains: Tensor, *, errors: float) -> float:
        """The weighted mean of the held-out rows' gains, less so many standard errors of it."""
        weights = self.held.weights
        shares = weights / self.ranks.sum(weights.sum()).clamp_min(1e-30)
        mean = self.ranks.sum(shares @ gains)
        error = self.ranks.sum((shares * (gains - mean)).square().sum()).sqrt()
        return float(mean - errors * error)

    def hits(self, logits: Tensor) -> Tensor:
        """Return 1 where the best of the held-out rows' (classes, rows) logits is their label."""
        return (logits.argmax(0) == self.held.labels).to(logits.dtype)


def hold_out(clipped: ClippedRows, data: TrainingSet, parts: int) -> Holdout:
    """Cut a sample into stratified `parts`, and hold out each in turn until there are enough."""
    enough = max(HELD_OUT_ROWS, MIN_CLASS_ROWS * len(data.present))
    if data.groups is not None:
        # Only a fold can take a whole group out of its own rows' scores, so every row needs one.
        enough = limits.MAX_ROWS
    sample = sample_rows(clipped, data, parts * enough)
    ranks = data.ranks
    # Rows are dealt along a fixed direction, so that the folds do not depend on their order.
    # Empty columns are not counted, since a fit may or may not have dropped them.
    places = torch.nn.functional.pad((clipped.mean != 0).cumsum(0), (0, 1))
    direction = places.to(clipped.dtype).cos()
    keys = sample.clipped.scores(direction[None])[0]
    if data.groups is None:
        numbers = assign_folds(sample.labels, parts, keys=keys)
    else:  # A group may span ranks.
        groups = data.groups if sample.rows is None else data.groups[sample.rows]
        labels, groups, everyone = map(ranks.concatenate, (sample.labels, groups, keys))
        numbers = assign_folds(labels, parts, groups, everyone)[ranks.own_rows(len(keys))]
    rows = ranks.count(len(numbers), numbers.device)
    used = min(parts, max(round(enough * parts / rows), 1))
    trains = numbers != torch.arange(used, device=numbers.device)[:, None]
    held = (~trains).any(0).nonzero()[:, 0]
    trained = trains.any(0).nonzero()[:, 0]
    folds = sample.subset(trained).as_folds(trains[:, trained])
    return Holdout(
        sample=sample,
        folds=folds,
        trained=trained,
        rows=held,
        held=sample.subset(held),
        numbers=numbers[held],
    )
