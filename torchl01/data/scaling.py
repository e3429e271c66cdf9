"""A feature matrix seen centred and at unit scale, without a copy of it."""

from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.factor import leading_eigenpairs
from torchl01.linalg.moments import far_distance, moments, working_dtype
from torchl01.linalg.products import chunks, combine, project, scatter_add
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.spectrum import Spectrum
from torchl01.linalg.stored import Matrix, dense

SPECTRUM_RANK = 128
"""Principal components to find. Later ones are nearly level, and share one eigenvalue."""
MAX_OFFSET = 8.0
"""Rows whose mean is within so many spreads of 0 are centred after a product, not before. That
spares a copy, and loses digits in proportion to the offset."""
_SAMPLE_ROWS = 2048
"""Rows that stand for all in the covariance, which only preconditions."""
_BADLY_SCALED_RATIO = 300
"""Beside a column so many times the usual one, float32 shows little of the others."""


class ScaledRows:
    """The rows (x - mean) / scale, whose mean is 0 and whose mean squared norm is 1.

    That is called unit scale. A model on them is (scores, columns + 1), with the intercepts last.
    """

    def __init__(self, x: Matrix, ranks: Ranks) -> None:
        self.x, self.ranks = x, ranks
        self.dtype = working_dtype(x)
        mean, scale, self.has_far_rows = moments(x, ranks.sum)
        self.mean = mean.to(self.dtype).double()
        self.scale = scale or 1.0
        self.near_origin = (
            float(self.mean.norm()) <= MAX_OFFSET * self.scale and 1e-15 < self.scale < 1e15
        )
        whole = isinstance(x, SparseRows) or (isinstance(x, Tensor) and x.is_contiguous())
        self.in_place = self.near_origin and x.dtype == self.dtype and whole

    def block(self, rows: Tensor | slice, dtype: torch.dtype | None = None) -> Tensor:
        """A centred and scaled copy of some rows."""
        wide = torch.promote_types(dtype or self.dtype, self.dtype)  # For an offset to cancel.
        if isinstance(rows, slice):
            block = dense(self.x[rows]).to(wide, copy=True, memory_format=torch.contiguous_format)
        else:
            block = dense(self.x.index_select(0, rows)).to(wide)
        return block.sub_(self.mean.to(wide)).div_(self.scale).to(dtype or self.dtype)

    def to_input_units(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias that give the model's scores on x itself."""
        weight = model[..., :-1] / self.scale
        return weight, model[..., -1] - weight @ self.mean.to(weight.dtype)

    def from_input_units(self, weight: Tensor, bias: Tensor) -> Tensor:
        """The model whose scores on these rows are those of `weight` and `bias` on x."""
        weight, bias = weight.to(self.mean), bias.to(self.mean)
        return torch.cat([weight * self.scale, (bias + weight @ self.mean)[..., None]], -1)

    def scores(self, model: Tensor, rows: Tensor | slice, exact: bool) -> Tensor:
        """Return the (rows, scores) outputs of a model, computed in float64 if `exact`."""
        dtype = torch.float64 if exact else self.dtype
        direct = self.near_origin and dtype == self.dtype
        weight, bias = self.to_input_units(model) if direct else (model[:, :-1], model[:, -1])
        weight, bias = weight.to(dtype), bias.to(dtype)
        if isinstance(rows, slice):
            if direct and self.in_place:
                return project(self.x[rows], weight).add_(bias)
            rows = torch.arange(*rows.indices(len(self.x)), device=self.x.device)
        scores = weight.new_empty(len(rows), len(weight))
        for part in chunks(rows, self.x.shape[1], 1 << 20):
            some = rows[part]
            block = self.x.index_select(0, some).to(dtype) if direct else self.block(some, dtype)
            torch.add(project(block, weight), bias, out=scores[part])
        return scores

    def combine(self, rows: Tensor | slice, coefficients: Tensor, exact: bool = False) -> Tensor:
        """The adjoint of `scores`: the model Σ_i c_i·[x_i 1], for (rows, scores) coefficients."""
        dtype = torch.float64 if exact else self.dtype
        bias = coefficients.sum(0, dtype=torch.float64)[:, None]
        coefficients = coefficients.to(dtype)
        if isinstance(rows, slice) and self.in_place and dtype == self.dtype:
            weight = combine(self.x[rows], coefficients).double()
            return torch.cat([(weight - bias * self.mean) / self.scale, bias], 1)
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self.x)), device=self.x.device)
        weight = bias.new_zeros(len(bias), self.x.shape[1])
        for part in chunks(rows, self.x.shape[1], 1 << 20):
            weight += combine(self.block(rows[part], dtype), coefficients[part])
        return torch.cat([weight, bias], 1)

    def class_sums(self, labels: Tensor, classes: int) -> Tensor:
        """Return the float64 (classes, columns) sum of each class's rows, on this rank."""
        sums = self.mean.new_zeros(classes, self.x.shape[1])
        for part in chunks(labels, self.x.shape[1], 1 << 20):
            scatter_add(sums, labels[part], self.block(part, torch.float64))
        return sums

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the inner products between two lists of rows."""
        block = self.block(left, dtype)
        gram = block.new_empty(len(left), len(right))
        for part in chunks(right, self.x.shape[1], 1 << 20):
            gram[:, part] = project(self.block(right[part], dtype), block).T
        return gram

    @cached_property
    def sampled(self) -> slice:
        """The rows that stand for all in statistics of the columns."""
        return covariance_sample(self.x, self.ranks)

    def column_sizes(self) -> Tensor:
        """Return the size of each column's usual value. Square roots let no one far row decide."""
        return self.ranks.sum(self.block(self.sampled).abs_().sqrt_().sum(0)).square()

    @cached_property
    def badly_scaled(self) -> bool:
        """Whether some column dwarfs the usual one, so that float32 shows little else."""
        sizes = self.column_sizes()
        usual = sizes.where(sizes > 0, torch.nan).nanmedian()
        return float(sizes.max() / usual) > _BADLY_SCALED_RATIO

    @cached_property
    def spectrum(self) -> Spectrum:
        """The leading eigenpairs of the covariance.

        Far rows are first pulled in, or rounding would leave only their directions.
        """
        sample = self.block(self.sampled)
        lengths = torch.linalg.vector_norm(sample, dim=1, keepdim=True)
        shrink = (far_distance(lengths[:, 0], self.ranks.sum) / lengths).clamp_max_(1)
        return covariance_spectrum(sample.mul_(shrink), self.ranks)


def covariance_sample(x: Matrix, ranks: Ranks) -> slice:
    """The rows that stand for all in the covariance."""
    return slice(None, None, max(1, ranks.count(len(x), x.device) // _SAMPLE_ROWS))


def covariance_spectrum(sample: Tensor, ranks: Ranks) -> Spectrum:
    """Return the leading eigenpairs of the covariance of every rank's centred `sample`."""
    size, count = sample.shape[1], ranks.count(len(sample), sample.device)

    def apply(vectors: Tensor) -> Tensor:
        return ranks.sum(combine(sample, project(sample, vectors))) / count

    rank = size if size <= 2 * SPECTRUM_RANK else SPECTRUM_RANK
    values, vectors = leading_eigenpairs(apply, size, rank, sample)
    trace = ranks.sum(torch.dot(sample.flatten(), sample.flatten())) / count
    tail = max(float(trace - values.sum()), 0.0) / max(size - rank, 1)
    return Spectrum(values=values, vectors=vectors, tail=tail)
