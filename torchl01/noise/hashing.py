"""Hashing very many sparse columns into fewer, so that the label model's search stays small.

The commonest columns keep a place each. The rare ones share the other places, with random signs,
as in Weinberger et al., "Feature Hashing for Large Scale Multitask Learning". Inner products
between rows then change little. Only the label model sees these columns, never the SVM.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.products import scatter_sum
from torchl01.linalg.sparse import SparseRows


class FeatureHashing(NamedTuple):
    """Where each column goes."""

    places: Tensor
    signs: Tensor
    """+1 or -1; or 0 for a column that has no entry."""
    width: int

    @classmethod
    def of(cls, x: SparseRows, width: int, ranks: Ranks) -> "FeatureHashing":
        """Plan to hash the columns into at most `width`."""
        counts = ranks.sum(scatter_sum(x.columns, torch.ones_like(x.columns), x.shape[1]))
        width = max(min(width, int(counts.count_nonzero())), 2)
        own, order = width // 2, counts.argsort(descending=True, stable=True).argsort()
        places = torch.where(order < own, order, own + (order - own) % (width - own))
        generator = torch.Generator().manual_seed(0)
        signs = 2.0 * torch.randint(2, counts.shape, generator=generator, device="cpu") - 1
        return cls(places, signs.to(x.device, torch.float32) * (counts > 0), width)

    def of_rows(self, x: SparseRows) -> SparseRows:
        """Return the rows in the hashed columns."""
        signed = (x * self.signs).values
        places = self.places.index_select(0, x.columns)
        return SparseRows.of_entries(x.entry_rows(), places, signed, (len(x), self.width))

    def restore(self, weight: Tensor) -> Tensor:
        """Return the weight that gives the same scores on the rows as they were."""
        return weight.index_select(-1, self.places).mul_(self.signs)
