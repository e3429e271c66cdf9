"""The rows as a judge sees them, whatever their labels: scaled, clipped, and with their copies."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.fingerprint import first_of_equals
from torchl01.data.scaling import ScaledRows
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.moments import FAR
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.copies import find_copies, may_have_many_copies
from torchl01.noise.features import clip_rows, clipped_features
from torchl01.solver.problems import FeatureMap

_SAFE_ROWS_PER_WEIGHT = 100
"""With more, a linear model cannot memorise a row, however often it is repeated."""


@dataclass(frozen=True, kw_only=True)
class PreparedRows:
    clipped: ClippedRows
    """All rows, copies included, in the space in which the label model is linear."""
    linear: bool
    """Whether that is the space of the given columns."""
    copies: Tensor | None
    """What `find_copies` gives, if it could matter."""

    @classmethod
    def of(
        cls, feature_map: FeatureMap, data: TrainingSet, *, thorough: bool = False
    ) -> "PreparedRows":
        """Search for copies in the given columns; unless `thorough`, only if many are likely."""
        linear, classes = feature_map.kernel is None, len(data.present)
        columns = clipped = clipped_features(feature_map, data)
        if not linear:
            columns = clip_rows(ScaledRows(data.x, data.ranks), data.labels, classes)
        if not thorough:
            rows = data.ranks.count(len(data.labels), data.labels.device)
            safe = linear and rows > _SAFE_ROWS_PER_WEIGHT * (classes - 1) * columns.size
            if (safe and rows > 2000) or not may_have_many_copies(columns):
                return cls(clipped=clipped, linear=linear, copies=None)
        return cls(clipped=clipped, linear=linear, copies=find_copies(columns, data.labels))

    def subset(self, rows: Tensor, data: TrainingSet) -> "PreparedRows":
        """Take the rows that make up `data`."""
        copies, ranks = self.copies, data.ranks
        if copies is not None:
            own = copies[ranks.own_rows(len(self.clipped.x))]
            copies = first_of_equals(ranks.concatenate(own[rows]))
        clipped = self.clipped.subset(rows, data.x if self.linear else None)
        return replace(self, clipped=clipped, copies=copies)

    def first_copies(self) -> Tensor | None:
        """Return `Judgement.copies`."""
        if self.copies is None:
            return None
        alone = torch.bincount(self.copies)[self.copies] == 1
        return self.copies.masked_fill(alone, -1)[self.clipped.ranks.own_rows(len(self.clipped.x))]

    def outliers(self, data: TrainingSet) -> Tensor | None:
        """Mark the rows that lie far out, and far beyond their class; None if no row is far.

        Such a row's constraint is a wall: it alone could fix the sign of a weight. A class that
        lies far out as a whole has none.
        """
        shrink, lengths = self.clipped.shrink, self.clipped.lengths
        if shrink is None or lengths is None:
            return None
        far = shrink < 1
        sums = torch.stack([torch.ones_like(lengths), far, far * lengths.clamp_min(1).log()], 1)
        rows, far_rows, logs = data.sum_by_class(sums).T
        usual = torch.where(2 * far_rows > rows, (logs / far_rows.clamp_min(1)).exp(), 0)
        return far & (lengths > FAR * usual[data.labels])
