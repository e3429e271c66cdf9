"""What earlier fits of a training run thought of each row, by its index in the data set."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchl01.linalg.products import scatter_add
from torchl01.noise.evidence import OPINION_SIZE

_MAX_CHANGED_SHARE = 0.25
"""Of the labels that a shuffle would change. If more differ, the indices mean other rows now."""


class History(NamedTuple):
    """It holds every rank's rows, on the CPU, and is never changed in place."""

    indices: Tensor
    """(rows,), ascending."""
    labels: Tensor
    before: Tensor
    """(rows, OPINION_SIZE + 1): the opinion before training and then 1, or zeros."""
    during: Tensor
    """Likewise: the sum of the layer's opinions at the fits since, and then their number."""

    @classmethod
    def empty(cls) -> "History":
        indices = torch.zeros(0, dtype=torch.long, device="cpu")
        opinions = indices.new_zeros(0, OPINION_SIZE + 1, dtype=torch.float32)
        return cls(indices, indices, opinions, opinions)

    def _find(self, indices: Tensor, labels: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the positions of the known rows among these, and their places here.

        A row whose label has changed is not known. Returns None if these are other rows altogether.
        """
        rows = torch.isin(indices, self.indices).nonzero()[:, 0]
        places = torch.searchsorted(self.indices, indices[rows])
        same = self.labels[places] == labels[rows]
        by_shuffle = len(rows) * (1 - (labels.bincount() / max(len(labels), 1)).square().sum())
        if (~same).sum() > _MAX_CHANGED_SHARE * by_shuffle:
            return None
        return rows[same], places[same]

    def recall(self, indices: Tensor, labels: Tensor, before_weight: float) -> Tensor:
        """Return for each row the weighted opinion before training, plus the mean one since."""
        found = self.before.new_zeros(len(indices), OPINION_SIZE)
        if (known := self._find(indices, labels)) is not None:
            rows, places = known
            for weight, sums in (before_weight, self.before[places]), (1, self.during[places]):
                found[rows] += weight * sums[:, :-1] / sums[:, -1:].clamp_min(1)
        return found

    def added(
        self, indices: Tensor, labels: Tensor, opinion: Tensor, *, trained: bool
    ) -> "History":
        """Return the history with one more fit's opinion. An index of -1 is no known row.

        If the indices mean other rows now, the larger of the two sets is remembered.
        """
        known = self._find(indices, labels)
        if known is None and len(indices) < len(self.indices):
            return self
        old = self if known is not None else History.empty()
        indices, labels, opinion = (each[indices >= 0] for each in (indices, labels, opinion))
        joined, places = torch.cat([old.indices, indices]).unique(return_inverse=True)
        old_places, new_places = places.split([len(old.indices), len(indices)])
        all_labels = torch.empty_like(joined)
        all_labels[old_places] = old.labels
        all_labels[new_places] = labels

        unchanged = (all_labels[old_places] == old.labels)[:, None]
        before, during = old.before.new_zeros(2, len(joined), OPINION_SIZE + 1)
        before[old_places], during[old_places] = old.before * unchanged, old.during * unchanged
        counted = nn.functional.pad(opinion, (0, 1), value=1.0)
        if trained:
            scatter_add(during, new_places, counted)
        else:
            before[new_places] = counted
        return History(joined, all_labels, before, during)
