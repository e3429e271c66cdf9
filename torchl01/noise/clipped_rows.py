"""The rows as the label model sees them: at unit scale, with no row or column dominating.

Coefficients here are (..., classes, columns + 1), with the intercept last. Scores are (...,
classes, rows), because a softmax over a short last axis is several times slower.
"""

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchl01.data.scaling import MAX_OFFSET, ScaledRows, covariance_spectrum
from torchl01.data.sparse_scaling import SparseScaledRows
from torchl01.linalg.moments import distances, far_distance
from torchl01.linalg.products import chunks_or_empty, combine, project_across
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense
from torchl01.noise.hashing import FeatureHashing


class ClippedRows:
    """(x - mean)·gain for each column, and far rows then pulled in towards the centre.

    `gain` multiplies the columns of the unit-scale `rows`. `hashing` says how those came from the
    user's, if they did.
    """

    def __init__(
        self, rows: ScaledRows, gain: Tensor | None = None, hashing: FeatureHashing | None = None
    ) -> None:
        self.hashing = hashing
        self.x, self.ranks, self.dtype = rows.x, rows.ranks, rows.dtype
        self.mean, self.size = rows.mean, rows.x.shape[1]
        self.gain = (torch.ones_like(rows.mean) if gain is None else gain) / rows.scale
        self.rounded = self.mean.to(self.dtype), self.gain.to(self.dtype)
        self.shrink: Tensor | None = None
        """(rows,): the factor that pulls each row in, if some are far."""
        self.lengths: Tensor | None = None
        """Of the rows at unit scale, if some are far."""
        if gain is not None or rows.has_far_rows:
            lengths = distances(self.x, self.mean, rows.scale if gain is None else 1 / self.gain)
            shrink = (far_distance(lengths, self.ranks.sum) / lengths).clamp_max_(1).to(self.dtype)
            if self.ranks.sum((shrink < 1).sum()):
                self.shrink, self.lengths = shrink, lengths.to(self.dtype)
        # Centring after a product loses digits in proportion to the offset.
        offset = float((self.mean * self.gain).norm())
        self.near_origin = rows.near_origin and offset <= MAX_OFFSET
        self.in_place = rows.in_place and self.near_origin
        if gain is None:
            self.spectrum = rows.spectrum
        elif isinstance(rows, SparseScaledRows):
            self.spectrum = rows.spectrum_under(gain)
        else:
            sample = self._centred(rows.sampled) * shrink[rows.sampled, None]
            self.spectrum = covariance_spectrum(sample, self.ranks)

    def _centred(self, part: slice) -> Tensor:
        mean, gain = self.rounded
        return (dense(self.x[part]).to(self.dtype) - mean).mul_(gain)

    def subset(self, rows: Tensor, x: Matrix | None = None) -> "ClippedRows":
        """Some rows, seen in the same way. They are copied, unless `x` holds them already."""
        clipped = copy.copy(self)
        clipped.x = self.x.index_select(0, rows) if x is None or self.hashing else x
        if self.shrink is not None and self.lengths is not None:
            clipped.shrink, clipped.lengths = self.shrink[rows], self.lengths[rows]
        return clipped

    def to_dense(self) -> Tensor:
        """Return the rows as a matrix. It is for a few of them."""
        rows = self._centred(slice(None))
        return rows if self.shrink is None else rows * self.shrink[:, None]

    def sweep(self, model: Tensor) -> "Sweep":
        """Begin a pass over the rows."""
        return Sweep(self, model)

    def scores(self, model: Tensor) -> Tensor:
        """Return the (..., classes, rows) scores of some coefficients."""
        found = model.new_empty(*model.shape[:-1], len(self.x))
        for part, scores in self.sweep(model):
            found[..., part] = scores
        return found

    def to_input_units(self, model: Tensor, classes: int | None = None) -> tuple[Tensor, Tensor]:
        """The float64 weight and bias that give the model's scores on any row that is not far.

        For a head of two `classes` they give the single score f.
        """
        model = model.diff(dim=0) if classes == 2 else model
        weight = model[..., :-1].double() * self.gain
        bias = model[..., -1].double() - weight @ self.mean
        return weight if self.hashing is None else self.hashing.restore(weight), bias

    def preconditioner(self, ridge: float, loads: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map that divides each class's weights by ridge + load·covariance.

        `loads` is (..., classes, 1).
        """
        values, vectors, rest = self.spectrum
        # Eigenvalues below rounding are noise, and dividing by them would magnify it.
        ridges = (loads * (values[-1] * torch.finfo(self.dtype).eps)).add_(ridge)
        leading = ridges.addcmul(loads, values).reciprocal_()
        if len(values) == self.size:
            return lambda weight: (weight @ vectors.T).mul_(leading) @ vectors
        tail = ridges.add_(loads, alpha=rest).reciprocal_()
        leading -= tail
        return lambda weight: ((weight @ vectors.T).mul_(leading) @ vectors).addcmul_(weight, tail)


class Sweep:
    """One pass over the rows. It yields a model's scores, and adds up a gradient on the way."""

    def __init__(self, clipped: ClippedRows, model: Tensor) -> None:
        self.clipped, self.shape = clipped, model.shape
        flat, (mean, gain) = model.flatten(0, -2), clipped.rounded
        self.bias = self.at_origin = flat[:, -1]
        self.weight = flat[:, :-1] * gain if clipped.near_origin else flat[:, :-1].contiguous()
        if clipped.near_origin:
            self.at_origin = self.bias.addmv(self.weight, mean, alpha=-1)
        self.sums: list[Tensor] = []

    def parts(self) -> Iterator[slice]:
        """Pass over the rows without scoring them."""
        clipped = self.clipped
        copied = 0 if clipped.in_place else clipped.size // 8
        # So few scores stay in cache through a softmax.
        parts = chunks_or_empty(clipped.x, max(copied, len(self.weight)), 1 << 18)
        if clipped.in_place and isinstance(clipped.x, SparseRows):
            parts = [slice(0, len(clipped.x))]  # Each part would cost a pass over all the columns.
        for part in parts:
            self.block = (
                clipped.x[part].to(clipped.dtype) if clipped.near_origin else clipped._centred(part)
            )
            self.shrink = None if clipped.shrink is None else clipped.shrink[part]
            yield part

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        for part in self.parts():
            scores = project_across(self.block, self.weight).add_(self.at_origin[:, None])
            if self.shrink is not None:
                scores = self.bias[:, None].lerp(scores, self.shrink)
            yield part, scores.view(*self.shape[:-1], len(self.block))

    def add(self, coefficients: Tensor) -> None:
        """Add the rows last yielded, times coefficients shaped like their scores."""
        flat = coefficients.flatten(0, -2)
        totals = [flat.sum(1)]
        if self.shrink is not None:
            flat = flat * self.shrink
            totals.append(flat.sum(1))
        sums = [combine(self.block, flat.T), *totals]
        self.sums = list(map(Tensor.add_, self.sums, sums)) or sums

    def total(self) -> Tensor:
        """Return the sum over all ranks of what was added, shaped like the coefficients."""
        clipped, (weight, *totals), (mean, gain) = self.clipped, self.sums, self.clipped.rounded
        if clipped.near_origin:
            weight.addr_(totals[-1], mean, alpha=-1).mul_(gain)
        return clipped.ranks.sum(torch.cat([weight, totals[0][:, None]], 1)).view(self.shape)
