"""Which rows the guide trains on, and which it is scored on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.calibration import Scored
from torchl01.guide.models import Folds
from torchl01.guide.view import View
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.ranks import Ranks
from torchl01.solver.sampling import stratified


def fold_numbers(
    labels: Tensor, folds: int, groups: Tensor | None = None, keys: Tensor | None = None
) -> Tensor:
    """Deal each class's rows out to the folds in turn. A class's only row gets no fold, -1.

    They go in the order of their `keys`, or else in a fixed shuffle. Rows that share a number in
    `groups` are dealt as one, with the rarest of their labels.
    """
    if groups is not None:
        names, groups = groups.unique(return_inverse=True)

        def least(values: Tensor) -> Tensor:
            found = values.new_zeros(len(names))
            return found.scatter_reduce(0, groups, values, "amin", include_self=False)

        rarity = torch.bincount(labels).argsort(stable=True).argsort()[labels]
        return fold_numbers(least(rarity), folds, keys=keys if keys is None else least(keys))[
            groups
        ]
    if keys is None:
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(len(labels), generator=generator, device="cpu").to(labels.device)
    else:
        order = keys.argsort(stable=True)
    order = order[labels[order].argsort(stable=True)]
    return (order.argsort() % folds).masked_fill(torch.bincount(labels)[labels] < 2, -1)


@dataclass(frozen=True)
class Sample:
    view: View
    labels: Tensor
    classes: int
    weights: Tensor
    """Of mean 1."""
    rows: Tensor | None
    """Their places among the rows that they were taken from; None if they are all."""

    def subset(self, rows: Tensor) -> "Sample":
        if len(rows) == len(self.labels):
            return self
        view, labels, weights = self.view.subset(rows), self.labels[rows], self.weights[rows]
        return Sample(view, labels, self.classes, weights, rows)

    def whole(self) -> Folds:
        return Folds(self.view, self.labels, self.classes, self.weights[None])


def draw(view: View, data: TrainingSet, count: int) -> Sample:
    """About `count` rows, weighted to stand for all; or all, if a copy would save too little."""
    classes, labels, ranks = len(data.present), data.labels, data.ranks
    sizes = ranks.sum(torch.bincount(labels, minlength=classes))
    rows, weights = None, data.weights
    if int(sizes.sum()) > 2 * count:
        # Every class gives the same share, but a rare one keeps enough rows to be learnt.
        shares = (count / sizes.sum()).maximum(count / (10 * classes * sizes)).double().clamp_max(1)
        rows, inverse = stratified(labels, shares)
        view, labels = view.subset(rows), labels[rows]
        weights = inverse if weights is None else inverse * weights[rows]
    if weights is None:
        weights = labels.new_ones(len(labels), dtype=view.dtype)
    weights = weights * (ranks.count(len(labels), labels.device) / ranks.sum(weights.sum()))
    return Sample(view, labels, classes, weights.to(view.dtype), rows)


@dataclass(frozen=True)
class Holdout:
    sample: Sample
    folds: Folds
    """Of the sample's rows that some fold trains on."""
    rows: Tensor
    """The held-out rows' places in the sample."""
    held: Sample
    numbers: Tensor
    """The fold that holds each of those out."""

    @property
    def ranks(self) -> Ranks:
        return self.folds.view.ranks

    def scored(self, models: Tensor) -> Scored:
        """The held-out rows under (folds, classes, ...) or (folds, models, classes, ...) models."""
        models, held = models if models.ndim == 4 else models[:, None], self.held
        found = models.new_empty(1, *models.shape[1:3], len(self.rows))
        for part, scores in held.view.sweep(models):
            torch.gather(scores, 0, self.numbers[part].expand_as(scores[:1]), out=found[..., part])
        prior = self.folds.log_prior.mean(0)
        return Scored(found[0], prior, held.labels, held.weights, self.ranks)

    def lead(self, gains: Tensor) -> float:
        """The weighted mean of the held-out rows' gains, less one standard error of it."""
        weights = self.held.weights
        shares = weights / self.ranks.sum(weights.sum()).clamp_min(1e-30)
        mean = self.ranks.sum(shares @ gains)
        return float(mean - self.ranks.sum((shares * (gains - mean)).square().sum()).sqrt())


def hold_out(view: View, data: TrainingSet, parts: int, enough: int) -> Holdout:
    """Cut a sample into stratified `parts`, and hold out each in turn until there are `enough`."""
    sample = draw(view, data, parts * enough)
    ranks = data.ranks
    # Rows are dealt along a fixed direction, so that the folds do not depend on their order.
    direction = torch.arange(view.size + 1, dtype=view.dtype, device=view.x.device).cos()
    keys = sample.view.scores(direction[None])[0]
    if data.groups is None:
        numbers = fold_numbers(sample.labels, parts, keys=keys)
    else:  # A group may span ranks.
        groups = data.groups if sample.rows is None else data.groups[sample.rows]
        labels, groups, everyone = map(ranks.concatenate, (sample.labels, groups, keys))
        numbers = fold_numbers(labels, parts, groups, everyone)[ranks.own_rows(len(keys))]
    rows = ranks.count(len(numbers), numbers.device)
    used = min(parts, max(round(enough * parts / rows), 1))
    trains = numbers != torch.arange(used, device=numbers.device)[:, None]
    held, trained = (each.any(0).nonzero()[:, 0] for each in (~trains, trains))
    some = sample.subset(trained)
    folds = Folds(some.view, some.labels, some.classes, trains[:, trained] * some.weights)
    return Holdout(sample, folds, held, sample.subset(held), numbers[held])
