"""Labelled rows with weights: a sample of a training set, and its folds."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.folds import stratified_sample
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import scatter_add
from torchl01.noise.clipped_rows import ClippedRows

_MAX_WEIGHT_RATIO = 4
"""To the typical weight of a row's class."""


@dataclass(kw_only=True)
class Folds:
    """Labelled rows, and for each fold the weights with which it trains on them."""

    clipped: ClippedRows
    labels: Tensor
    classes: int
    weights: Tensor
    """(folds, rows); 0 where a row is held out."""

    def members(self, part: slice) -> Tensor:
        """Return a (classes, rows) matrix with a 1 where one of these rows has that label."""
        labels = self.labels[part]
        return self.weights.new_zeros(self.classes, len(labels)).scatter_(0, labels[None], 1.0)

    @cached_property
    def class_weights(self) -> Tensor:
        """(folds, classes): the total weight of each label, over all ranks."""
        totals = self.weights.new_zeros(self.classes, len(self.weights))
        totals = self.clipped.ranks.sum(scatter_add(totals, self.labels, self.weights.T))
        return totals.T.clamp_min(1e-6)

    @cached_property
    def log_prior(self) -> Tensor:
        """(folds, classes): the log of each label's share of the weight."""
        return (self.class_weights / self.class_weights.sum(1, keepdim=True)).log()

    @cached_property
    def class_means(self) -> Tensor:
        """(folds, classes, columns): the weighted mean of each label's rows."""
        sweep = self.clipped.sweep(self.prior_model())
        for part in sweep.parts():
            sweep.add(self.members(part) * self.weights[:, None, part])
        return sweep.total()[..., :-1] / self.class_weights[..., None]

    def prior_model(self) -> Tensor:
        """Return the (folds, classes, columns + 1) coefficients whose scores are the log prior."""
        return torch.nn.functional.pad(self.log_prior[..., None], (self.clipped.size, 0))


@dataclass(frozen=True, kw_only=True)
class WeightedRows:
    """Some of a training set's rows, weighted to stand for all."""

    clipped: ClippedRows
    labels: Tensor
    classes: int
    weights: Tensor
    """(rows,), of mean 1."""
    rows: Tensor | None
    """Their places among the rows that they were taken from; None if they are all."""

    def subset(self, rows: Tensor) -> "WeightedRows":
        if len(rows) == len(self.labels):
            return self
        return replace(
            self,
            clipped=self.clipped.subset(rows),
            labels=self.labels[rows],
            weights=self.weights[rows],
            rows=rows,
        )

    def as_folds(self, trains: Tensor | None = None) -> Folds:
        """Return the folds of a (folds, rows) mask of training rows, or one fold of all rows."""
        weights = self.weights[None] if trains is None else trains * self.weights
        return Folds(
            clipped=self.clipped, labels=self.labels, classes=self.classes, weights=weights
        )


def capped_weights(data: TrainingSet) -> Tensor:
    """Return the rows' weights as evidence. A heavy row matters more, but is still one example."""
    if data.weights is None:
        return data.row_weights
    sums = torch.stack([data.weights.log(), torch.ones_like(data.weights)], 1)
    logs, sizes = data.sum_by_class(sums).T
    return data.weights.minimum(_MAX_WEIGHT_RATIO * (logs / sizes).exp()[data.labels])


def sample_rows(clipped: ClippedRows, data: TrainingSet, count: int) -> WeightedRows:
    """Draw about `count` rows; or take all, if copying a sample would save too little."""
    classes, labels, ranks = len(data.present), data.labels, data.ranks
    sizes = ranks.sum(torch.bincount(labels, minlength=classes))
    rows, weights = None, data.weights
    if int(sizes.sum()) > 2 * count:
        # Every class gives the same share, but a rare one keeps enough rows to be learnt.
        shares = (count / sizes.sum()).maximum(count / (10 * classes * sizes)).double().clamp_max(1)
        rows, inverse_shares = stratified_sample(labels, shares)
        clipped, labels = clipped.subset(rows), labels[rows]
        weights = inverse_shares if weights is None else inverse_shares * weights[rows]
    if weights is None:
        weights = labels.new_ones(len(labels), dtype=clipped.dtype)
    weights = weights * (ranks.count(len(labels), labels.device) / ranks.sum(weights.sum()))
    return WeightedRows(
        clipped=clipped,
        labels=labels,
        classes=classes,
        weights=weights.to(clipped.dtype),
        rows=rows,
    )
