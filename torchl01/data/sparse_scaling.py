"""Sparse rows seen centred and at unit scale. The mean is taken out after each product."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.data.scaling import SPECTRUM_RANK, ScaledRows
from torchl01.linalg.factor import leading_eigenpairs
from torchl01.linalg.moments import column_moments, distances, far_distance
from torchl01.linalg.products import combine, project, scatter_sum
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.spectrum import Spectrum
from torchl01.linalg.stored import Matrix


def scaled_rows(x: Matrix, ranks: Ranks) -> ScaledRows:
    """Return the kind of `ScaledRows` that suits the matrix."""
    return SparseScaledRows(x, ranks) if isinstance(x, SparseRows) else ScaledRows(x, ranks)


_MAX_SPECTRUM = 1 << 21
"""Entries of the principal components, since sparse rows can have very many columns."""


class SparseScaledRows(ScaledRows):
    """Only `block` makes rows dense, and its callers take a few at a time."""

    x: SparseRows

    def subset(self, rows: Tensor) -> "SparseScaledRows":
        """Return a copy of some rows, with the same centre and scale."""
        some = copy.copy(self)
        some.x = self.x[rows]
        return some

    def _dtype_for(self, exact: bool) -> torch.dtype:
        """Rows far from the origin need float64, for the mean to cancel after a product."""
        return self.dtype if self.near_origin and not exact else torch.float64

    def scores(self, model: Tensor, rows: Tensor | slice, exact: bool) -> Tensor:
        dtype, weight = self._dtype_for(exact), model[:, :-1]
        scores = project(self.x[rows], weight.to(dtype)).div_(self.scale)
        scores += (model[:, -1] - weight @ self.mean / self.scale).to(dtype)
        return scores if exact else scores.to(self.dtype)

    def combine(self, rows: Tensor | slice, coefficients: Tensor, exact: bool = False) -> Tensor:
        model = self.mean.new_empty(coefficients.shape[1], self.x.shape[1] + 1)
        weight, bias = model[:, :-1], model[:, -1]
        weight.copy_(combine(self.x[rows], coefficients.to(self._dtype_for(exact))))
        bias.copy_(coefficients.sum(0, dtype=torch.float64))
        weight.addr_(bias.clone(), self.mean, alpha=-1).div_(self.scale)
        return model

    def class_sums(self, labels: Tensor, classes: int) -> Tensor:
        x, width = self.x, self.x.shape[1]
        places = labels[x.entry_rows()] * width + x.columns
        sums = scatter_sum(places, x.values.double(), classes * width).view(classes, width)
        sizes = scatter_sum(labels, self.mean.new_ones(len(labels)), classes)
        return sums.addr_(sizes, self.mean, alpha=-1).div_(self.scale)

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        working = self._dtype_for(dtype == torch.float64)
        first, second = self.x[left].to(working), self.x[right].to(working)
        mean = self.mean.to(working)
        gram = first.inner_products(second).sub_((first @ mean)[:, None]).sub_(second @ mean)
        return gram.add_(mean @ mean).div_(self.scale**2).to(dtype)

    def column_spreads(self) -> tuple[Tensor, Tensor]:
        """Return each column's standard deviation, and what that would be if it had no zeros.

        The second tells of a column's units. The first also tells of how rare its entries are.
        """
        x, ranks = self.x, self.ranks
        count = ranks.count(len(x), x.device)
        variances = ranks.sum(column_moments(x, self.mean)[1]) / (count * self.scale**2)
        entries = ranks.sum(scatter_sum(x.columns, (x.values != 0).double(), x.shape[1]))
        return variances.sqrt(), (variances * count / entries).where(entries > 0, 0).sqrt()

    @property
    def is_wide(self) -> bool:
        """Whether the columns are too many for the usual number of principal components."""
        return self.x.shape[1] * SPECTRUM_RANK > _MAX_SPECTRUM

    @cached_property
    def variances(self) -> Tensor:
        """Each column's variance."""
        return self.column_spreads()[0].square()

    def column_sizes(self) -> Tensor:
        return self.column_spreads()[1]

    @cached_property
    def spectrum(self) -> Spectrum:
        return self.spectrum_under(torch.ones_like(self.mean))

    def spectrum_under(self, gain: Tensor) -> Spectrum:
        """Return the `spectrum` of these rows with each column multiplied by its gain."""
        ranks, size = self.ranks, self.x.shape[1]
        lengths = distances(self.x, self.mean, self.scale / gain)
        shrink = (far_distance(lengths, ranks.sum) / lengths).clamp_max_(1).nan_to_num_(1)
        weights = shrink.square() / ranks.count(len(self.x), self.x.device)

        # Large components only precondition, and in float32 they take half the time.
        dtype = torch.float32 if self.is_wide and self.near_origin else self.dtype

        def apply(vectors: Tensor) -> Tensor:
            model = torch.nn.functional.pad(vectors * gain, (0, 1))
            scores = self.scores(model, slice(None), exact=False) * weights[:, None]
            image = ranks.sum(self.combine(slice(None), scores))
            return image[:, :-1].mul_(gain).to(dtype)

        rank = size if size <= 2 * SPECTRUM_RANK else SPECTRUM_RANK
        rank = min(rank, max(_MAX_SPECTRUM // size, 1))
        values, vectors = leading_eigenpairs(apply, size, rank, gain.new_empty(0, dtype=dtype))
        trace = ranks.sum(weights @ lengths.square())
        tail = max(float(trace - values.sum()), 0.0) / max(size - rank, 1)
        return Spectrum(values=values, vectors=vectors, tail=tail)
