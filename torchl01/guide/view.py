"""The rows as the guide sees them: at unit scale, with no row or column far larger than the rest.

A model here is (..., classes, columns + 1), with the intercept last. Scores are (..., classes,
rows), because a softmax over a short last axis is several times slower.
"""

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchl01.linalg.moments import distances, reach
from torchl01.linalg.products import combine, project_across, some_chunks
from torchl01.solver.linear.rows import Rows, covariance_spectrum

_LARGEST_OFFSET = 8.0
_SCORES_A_BLOCK = 1 << 18
"""So few scores stay in cache through a softmax."""


class View:
    """(x - mean)·gain for each column, and far rows then pulled in towards the centre.

    `gain` multiplies the columns of the unit-scale `rows`.
    """

    def __init__(self, rows: Rows, gain: Tensor | None = None) -> None:
        self.x, self.ranks, self.dtype = rows.x, rows.ranks, rows.dtype
        self.mean, self.size = rows.mean, rows.x.shape[1]
        self.gain = (torch.ones_like(rows.mean) if gain is None else gain) / rows.scale
        self.rounded = self.mean.to(self.dtype), self.gain.to(self.dtype)
        self.evened = gain is not None
        self.shrink: Tensor | None = None
        self.lengths: Tensor | None = None
        """Of the rows at unit scale, if some are far."""
        if gain is not None or rows.has_far_rows:
            lengths = distances(self.x, self.mean, rows.scale if gain is None else 1 / self.gain)
            shrink = (reach(lengths, self.ranks.sum) / lengths).clamp_max_(1).to(self.dtype)
            if self.ranks.sum((shrink < 1).sum()):
                self.shrink, self.lengths = shrink, lengths.to(self.dtype)
        # Centring after a product loses digits in proportion to the offset.
        offset = float((self.mean * self.gain).norm())
        self.near_origin = rows.near_origin and offset <= _LARGEST_OFFSET
        self.in_place = rows.in_place and self.near_origin
        if gain is None:
            self.spectrum = rows.spectrum
        else:
            sample = self._centred(rows.sampled) * shrink[rows.sampled, None]
            self.spectrum = covariance_spectrum(sample, self.ranks)

    def _centred(self, part: slice) -> Tensor:
        mean, gain = self.rounded
        return (self.x[part].to(self.dtype) - mean).mul_(gain)

    def subset(self, rows: Tensor, x: Tensor | None = None) -> "View":
        """Some rows, seen in the same way. They are copied, unless `x` holds them already."""
        view = copy.copy(self)
        view.x = self.x.index_select(0, rows) if x is None else x
        if self.shrink is not None and self.lengths is not None:
            view.shrink, view.lengths = self.shrink[rows], self.lengths[rows]
        return view

    def sweep(self, model: Tensor, shrunk: bool = True) -> "Sweep":
        return Sweep(self, model, self.shrink if shrunk else None)

    def scores(self, model: Tensor) -> Tensor:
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
        return weight, model[..., -1].double() - weight @ self.mean

    def from_input_units(self, weight: Tensor, bias: Tensor) -> Tensor:
        weight, bias = weight.to(self.mean), bias.to(self.mean)
        intercept = (bias + weight @ self.mean)[..., None]
        return torch.cat([weight / self.gain, intercept], -1).to(self.dtype)

    def preconditioner(self, ridge: float, loads: Tensor) -> Callable[[Tensor], Tensor]:
        """It divides each class's weights by ridge + load·covariance. Loads are (..., 1)."""
        values, vectors, _, rest = self.spectrum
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

    def __init__(self, view: View, model: Tensor, shrinks: Tensor | None) -> None:
        self.view, self.shape, self.shrinks = view, model.shape, shrinks
        flat, (mean, gain) = model.flatten(0, -2), view.rounded
        self.bias = self.at_origin = flat[:, -1]
        self.weight = flat[:, :-1] * gain if view.near_origin else flat[:, :-1].contiguous()
        if view.near_origin:
            self.at_origin = self.bias.addmv(self.weight, mean, alpha=-1)
        self.sums: list[Tensor] = []

    def parts(self) -> Iterator[slice]:
        """Pass over the rows without scoring them."""
        view = self.view
        copied = 0 if view.in_place else view.size // 8
        for part in some_chunks(len(view.x), max(copied, len(self.weight)), _SCORES_A_BLOCK):
            self.block = view.x[part].to(view.dtype) if view.near_origin else view._centred(part)
            self.shrink = None if self.shrinks is None else self.shrinks[part]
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
        """All that was added on any rank, shaped like the model."""
        view, (weight, *totals), (mean, gain) = self.view, self.sums, self.view.rounded
        if view.near_origin:
            weight.addr_(totals[-1], mean, alpha=-1).mul_(gain)
        return view.ranks.sum(torch.cat([weight, totals[0][:, None]], 1)).view(self.shape)
