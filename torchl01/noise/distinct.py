"""The rows as separate pieces of evidence: one for each set of copies, and one for each group."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.fingerprint import first_of_equals
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import scatter_sum
from torchl01.noise.copies import merge_sets
from torchl01.noise.weighted_rows import capped_weights


@dataclass(frozen=True)
class DistinctRows:
    """A training set less its repeats. Copies whose labels conflict leave a row for each."""

    data: TrainingSet
    """Its weights are capped, and make each set of copies, and each group, count once. Its
    `groups` are the sets that a fold must not split."""
    rows: Tensor | None = None
    """The places of its rows among this rank's; None if they are all."""
    source: Tensor | None = None
    """For each of this rank's rows, the place of the one that stands for it, among all ranks'."""
    fractions: Tensor | None = None
    """For each of this rank's rows, as in a `Judgement`."""

    def to_all_rows(self, values: Tensor) -> Tensor:
        """From a value for each distinct row to a value for each row."""
        return values if self.source is None else self.data.ranks.concatenate(values)[self.source]


def distinct_rows(data: TrainingSet, copies: Tensor | None) -> DistinctRows:
    """Keep one row for each set of copies and label, and weigh each set and group as one row.

    `copies` is what `find_copies` gives.
    """
    if data.weights is not None:
        data = replace(data, weights=capped_weights(data))
    if copies is None and data.groups is None:
        return DistinctRows(data)
    ranks, classes = data.ranks, len(data.present)
    labels, mine = ranks.concatenate(data.labels), ranks.own_rows(len(data.labels))
    total, ones = len(labels), torch.ones_like(labels, dtype=torch.float64)
    everyone = torch.arange(total, device=labels.device)
    given = ones if data.weights is None else ranks.concatenate(data.weights)

    def sum_over(first: Tensor, values: Tensor) -> Tensor:
        return scatter_sum(first, values, total)[first]

    # A set is named by its first row, and the first row of each label in it represents that label.
    set_of_row = everyone if copies is None else copies
    representative = first_of_equals(set_of_row * classes + labels)
    # Each row is a fraction of one piece of evidence: of its set of copies, and then of its group.
    fractions = 1 / sum_over(set_of_row, ones)
    if data.groups is not None:
        set_of_row = merge_sets(
            set_of_row, everyone, first_of_equals(ranks.concatenate(data.groups))
        )
        fractions /= sum_over(set_of_row, fractions)
    if data.balanced:
        totals = scatter_sum(labels, given * fractions, classes)
        fractions *= given.sum() / (classes * totals[labels])
    merged = sum_over(representative, given * fractions)

    is_representative = representative == everyone
    rows = is_representative[mine].nonzero()[:, 0]
    # Folds need to know the sets only if some set keeps several rows.
    spans_rows = data.groups is not None or not torch.equal(set_of_row, representative)
    whole = replace(data, weights=merged[mine], groups=set_of_row[mine] if spans_rows else None)
    if is_representative.all():
        return DistinctRows(whole, fractions=fractions[mine])
    source = (is_representative.cumsum(0) - 1)[representative]
    return DistinctRows(
        data=whole.subset(rows), rows=rows, source=source[mine], fractions=fractions[mine]
    )
