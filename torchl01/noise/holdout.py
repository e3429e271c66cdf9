"""The rows on which the search trains its models, and those on which it scores them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.data.folds import assign_folds
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.noise.calibration import HeldOutScores
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.weighted_rows import Folds, WeightedRows, sample_rows


@dataclass(frozen=True, kw_only=True)
class Holdout:
    """A sample of the rows, cut into folds."""

    sample: WeightedRows
    folds: Folds
    """Of the sample's rows that some fold trains on."""
    rows: Tensor
    """The held-out rows' places in the sample."""
    held: WeightedRows
    """Those rows."""
    numbers: Tensor
    """The fold that holds each of those out."""

    @property
    def ranks(self) -> Ranks:
        return self.folds.clipped.ranks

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

    def sure_gain(self, gains: Tensor) -> float:
        """The weighted mean of the held-out rows' gains, less one standard error of it."""
        weights = self.held.weights
        shares = weights / self.ranks.sum(weights.sum()).clamp_min(1e-30)
        mean = self.ranks.sum(shares @ gains)
        return float(mean - self.ranks.sum((shares * (gains - mean)).square().sum()).sqrt())


def hold_out(clipped: ClippedRows, data: TrainingSet, parts: int, enough: int) -> Holdout:
    """Cut a sample into stratified `parts`, and hold out each in turn until there are `enough`."""
    sample = sample_rows(clipped, data, parts * enough)
    ranks = data.ranks
    # Rows are dealt along a fixed direction, so that the folds do not depend on their order.
    direction = torch.arange(clipped.size + 1, dtype=clipped.dtype, device=clipped.x.device).cos()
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
        sample=sample, folds=folds, rows=held, held=sample.subset(held), numbers=numbers[held]
    )
