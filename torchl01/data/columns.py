"""Finding columns whose size reflects their units and not their importance."""

import torch
from torch import Tensor

from torchl01.data.scaling import ScaledRows, covariance_sample
from torchl01.data.sparse_scaling import SparseScaledRows, scaled_rows
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.moments import distances, far_distance
from torchl01.linalg.products import scatter_sum

_MAX_RATIO = 10.0
"""A column within this factor of the median spread is in range, and keeps its size."""
_MIXED_SHARE = 0.2
"""With a larger share of the columns out of range, their sizes reflect only their units."""
_CHANCE_FACTOR = 3.0
"""A column has signal beyond so many times what random labels would give it."""


def _of_dense_rows(rows: ScaledRows, labels: Tensor, classes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the classes' counts and sums and the columns' spreads, in a sample less far rows."""
    ranks, sample = rows.ranks, rows.block(rows.sampled)
    lengths = torch.linalg.vector_norm(sample, dim=1)
    near = lengths <= far_distance(lengths, ranks.sum)
    sample, labels = sample[near], labels[rows.sampled][near]
    members = ranks.sum(torch.bincount(labels, minlength=classes))
    sums = ranks.sum(scatter_sum(labels, sample, classes)).double()
    squares = ranks.sum(sample.square_().sum(0)).double()
    return members, sums, (squares / members.sum()).sqrt()


def _of_sparse_rows(
    rows: SparseScaledRows, labels: Tensor, classes: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the same, and the columns' sizes. A sample would miss the rare columns."""
    ranks, lengths = rows.ranks, distances(rows.x, rows.mean, rows.scale)
    if rows.has_far_rows:
        near = (lengths <= far_distance(lengths, ranks.sum)).nonzero()[:, 0]
        rows, labels = rows.subset(near), labels[near]
    members = ranks.sum(torch.bincount(labels, minlength=classes))
    return members, ranks.sum(rows.class_sums(labels, classes)), *rows.column_spreads()


class ColumnStatistics:
    """Each column's spread and signal, over a sample of the rows at unit scale.

    `spreads` are standard deviations, `live` marks the columns that vary beyond rounding, and
    `signal` is the share of a column's variance that lies between the classes, less chance. `sizes`
    tell of the columns' units: they are the spreads, but of sparse rows without their zeros.
    """

    def __init__(self, rows: ScaledRows, labels: Tensor, classes: int) -> None:
        self.rows = rows
        if isinstance(rows, SparseScaledRows):
            members, sums, self.spreads, self.sizes = _of_sparse_rows(rows, labels, classes)
        else:
            members, sums, self.spreads = _of_dense_rows(rows, labels, classes)
            self.sizes = self.spreads
        count = int(members.sum())
        sums.addr_(members.double() / count, sums.sum(0), alpha=-1)
        self.live = self.spreads > 4 * torch.finfo(rows.dtype).eps * rows.mean.abs() / rows.scale
        between = (1 / members.clamp_min(1).double()) @ sums.square_()
        between /= count * self.spreads.square()
        chance = _CHANCE_FACTOR * classes / count
        self.signal = torch.where(self.live, between - chance, 0).clamp_min(0)

    def _out_of_range(self) -> tuple[Tensor, Tensor, Tensor]:
        """The median spread, and which columns are out of range above and below it."""
        spreads, live = self.sizes, self.live
        median = spreads.where(live, torch.nan).nanmedian()
        small = live & (spreads < median / _MAX_RATIO)
        # Small columns with little of the signal are a network's dead units, and stay small.
        small &= (self.signal * small).sum() > self.signal.sum() / _MAX_RATIO
        return median, live & (spreads > median * _MAX_RATIO), small

    def in_mixed_units(self) -> bool:
        """Whether so many columns are out of range that no column's size says anything."""
        _, large, small = self._out_of_range()
        return bool((large | small).sum() > (_MIXED_SHARE * self.live.sum()).clamp_min(1))

    def gains(self, *, to_median: bool = False) -> Tensor | None:
        """Factors that bring the columns within range at unit scale, or None if they are.

        Those above the range come down to its top, or with `to_median` to the median.
        """
        sizes, live, (median, large, small) = self.sizes, self.live, self._out_of_range()
        if not (large | small).any():
            return None
        ceiling = 1.0 if to_median else _MAX_RATIO
        even = torch.where(large, median * ceiling, sizes)
        even = torch.where(small | self.in_mixed_units(), median, even)
        gains = torch.where(live, even / sizes, 1.0)
        return gains / (gains * self.spreads)[live].norm()

    def evening_scale(self) -> Tensor | None:
        """Powers of two, which round nothing, if the columns' sizes would hide the signal or leave
        float32 too few digits for it; else None."""
        gains = self.gains()
        if gains is None or not (self.rows.badly_scaled or self.large_columns_hide_signal()):
            return None
        return (gains / gains.median()).log2().round().exp2().to(self.rows.dtype)

    @classmethod
    def of(cls, data: TrainingSet) -> "ColumnStatistics":
        """Measure a training set, reading only a sample of its rows."""
        some = covariance_sample(data.x, data.ranks)
        return cls(scaled_rows(data.x[some], data.ranks), data.labels[some], len(data.present))

    def large_columns_hide_signal(self) -> bool:
        """Whether distances between rows come from large columns, and miss what the others say."""
        if self.gains() is None:
            return False
        if self.in_mixed_units():
            return True
        usual = ~self._out_of_range()[1]
        faint = self.spreads[usual].norm() < self.spreads.norm() / _MAX_RATIO
        if faint and self.signal[usual].sum() > self.signal.sum() / _MAX_RATIO:
            return True
        audible_signal = self.signal @ self.spreads.square() / self.spreads.square().sum()
        return bool(audible_signal < self.signal[self.live].mean() / _MAX_RATIO)
