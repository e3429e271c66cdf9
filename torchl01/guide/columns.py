"""Columns whose size says more about their units than about their worth."""

import torch
from torch import Tensor

from torchl01.linalg.moments import reach
from torchl01.linalg.products import scatter_sum
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.linear.rows import Rows, covariance_sample

_RANGE = 10.0
"""Columns keep their relative sizes up to this factor from the median's."""
_MIXED = 0.2
_CHANCE = 3.0
"""A column shows signal beyond this many times what random labels would give it."""


class Columns:
    """Each column's spread at unit scale and its signal, over a sample of the rows."""

    def __init__(self, rows: Rows, labels: Tensor, classes: int) -> None:
        ranks, sample, self.dtype = rows.ranks, rows.block(rows.sampled), rows.dtype
        lengths = torch.linalg.vector_norm(sample, dim=1)
        near = lengths <= reach(lengths, ranks.sum)
        sample, labels = sample[near], labels[rows.sampled][near]
        sizes = ranks.sum(torch.bincount(labels, minlength=classes))
        count = int(sizes.sum())
        sums = ranks.sum(scatter_sum(labels, sample, classes)).double()
        sums -= sums.sum(0) * (sizes / count)[:, None]
        squares = ranks.sum(sample.square_().sum(0)).double()
        self.spreads = (squares / count).sqrt()
        self.live = self.spreads > 4 * torch.finfo(rows.dtype).eps * rows.mean.abs() / rows.scale
        between = (sums.square() / sizes.clamp_min(1)[:, None]).sum(0) / squares
        self.signal = torch.where(self.live, between - _CHANCE * classes / count, 0).clamp_min(0)

    def _odd(self) -> tuple[Tensor, Tensor, Tensor]:
        """The median spread, and which columns are out of range above and below it."""
        spreads, live = self.spreads, self.live
        median = spreads.where(live, torch.nan).nanmedian()
        small = live & (spreads < median / _RANGE)
        # Small columns with little of the signal are a network's dead units, and stay small.
        small &= (self.signal * small).sum() > self.signal.sum() / _RANGE
        return median, live & (spreads > median * _RANGE), small

    def in_mixed_units(self) -> bool:
        """Whether so many columns are out of range that no column's size says anything."""
        _, large, small = self._odd()
        return bool((large | small).sum() > (_MIXED * self.live.sum()).clamp_min(1))

    def gains(self, ceiling: float = _RANGE) -> Tensor | None:
        """Factors that bring the columns within range at unit scale, or None if they are.

        Those above the range come down to `ceiling` times the median.
        """
        spreads, live, (median, large, small) = self.spreads, self.live, self._odd()
        if not (large | small).any():
            return None
        even = torch.where(large, median * ceiling, spreads)
        even = torch.where(small | self.in_mixed_units(), median, even)
        return torch.where(live, even / spreads, 1.0) / even[live].norm()

    def evening_scale(self) -> Tensor | None:
        """Powers of two, which round nothing, that even out columns in mixed units; else None."""
        if not self.in_mixed_units() or (gains := self.gains(ceiling=1.0)) is None:
            return None
        return (gains / gains.median()).log2().round().exp2().to(self.dtype)

    @classmethod
    def of(cls, data: TrainingSet) -> "Columns":
        """Where no `Rows` is at hand. It reads only the sample."""
        some = covariance_sample(data.x, data.ranks)
        return cls(Rows(data.x[some], data.ranks), data.labels[some], len(data.present))

    def drown_the_signal(self) -> bool:
        """Whether distances between rows come from large columns, and miss what the others say."""
        if self.gains() is None:
            return False
        if self.in_mixed_units():
            return True
        usual = ~self._odd()[1]
        faint = self.spreads[usual].norm() < self.spreads.norm() / _RANGE
        if faint and self.signal[usual].sum() > self.signal.sum() / _RANGE:
            return True
        heard = self.signal @ self.spreads.square() / self.spreads.square().sum()
        return bool(heard < self.signal[self.live].mean() / _RANGE)
