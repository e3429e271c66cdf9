"""The rows as separate pieces of evidence: one for each set of copies, and one for each group."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.fingerprint import first_of_equals
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import scatter_sum
from torchl01.noise.copies import merge_sets


@dataclass(frozen=True)
class DistinctRows:
    """A training set less its repeats. Copies whose labels conflict leave a row for each."""

    data: TrainingSet
    """Its weights make each set of copies, and each group, count once. Its `groups` are the sets
    that a fold must not split."""
    rows: Tensor | None = None
    """The places of its rows among this rank's; None if they are all."""
    source: Tensor | None = None
    """For each of this rank's rows, the place of the one that stands for it, among all ranks'."""
    shares: Tensor | None = None
    """For each of this rank's rows, its part of the weight of the one that stands for it."""

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each distinct row to a value for each row."""
        return values if self.source is None else self.data.ranks.concatenate(values)[self.source]

    def counted_once(self, whole: TrainingSet) -> TrainingSet:
        """All rows of the `whole` set, with each distinct row's weight shared among its copies."""
        if self.data is whole:
            return whole
        assert self.data.weights is not None
        weights = self.spread(self.data.weights)
        return replace(whole, weights=weights if self.shares is None else weights * self.shares)


def distinct_rows(data: TrainingSet, copies: Tensor | None) -> DistinctRows:
    """Keep one row for each set of copies and label, and weigh each set and group as one row.

    `copies` is what `find_copies` gives.
    """
    if copies is None and data.groups is None:
        return DistinctRows(data)
    ranks, classes = data.ranks, len(data.present)
    labels, mine = ranks.concatenate(data.labels), ranks.own_rows(len(data.labels))
    total, ones = len(labels), torch.ones_like(labels, dtype=torch.float64)
    everyone = torch.arange(total, device=labels.device)
    given = ones if data.weights is None else ranks.concatenate(data.weights)

    def sum_over(first: Tensor, values: Tensor) -> Tensor:
        return scatter_sum(first, values, total)[first]

    together = everyone if copies is None else copies
    alike = first_of_equals(together * classes + labels)
    counts = 1 / sum_over(together, ones)
    if data.groups is not None:
        together = merge_sets(together, everyone, first_of_equals(ranks.concatenate(data.groups)))
        counts /= sum_over(together, counts)
    weights = given * counts
    if data.balanced:
        weights /= scatter_sum(labels, weights, classes)[labels]
        weights *= given.sum() / classes
    merged = sum_over(alike, weights)

    stands = alike == everyone
    rows = stands[mine].nonzero()[:, 0]
    split = data.groups is not None or not torch.equal(together, alike)
    whole = replace(data, weights=merged[mine], groups=together[mine] if split else None)
    if stands.all():
        return DistinctRows(whole)
    source = (stands.cumsum(0) - 1)[alike]
    return DistinctRows(
        data=whole.subset(rows), rows=rows, source=source[mine], shares=(weights / merged)[mine]
    )
