"""The rows as the guide sees them: at unit scale, with no row or column far larger than the rest.

A model here is (..., classes, columns + 1), with the intercept last. Scores are (..., classes,
rows), because a softmax over a short last axis is several times slower.
"""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from torchl01.linalg.moments import distances, reach
from torchl01.linalg.products import chunks, combine, project_across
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
        self.shrink: Tensor | None = None
        if gain is not None or rows.has_far_rows:
            lengths = distances(self.x, self.mean, rows.scale if gain is None else 1 / self.gain)
            shrink = (reach(lengths, self.ranks.sum) / lengths).clamp_max_(1).to(self.dtype)
            self.shrink = shrink if self.ranks.sum((shrink < 1).sum()) else None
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
        return (self.x[part].to(self.dtype) - self.mean.to(self.dtype)).mul_(
            self.gain.to(self.dtype)
        )

    def subset(self, rows: Tensor) -> "View":
        """A copy of some rows, seen in the same way."""
        view = copy.copy(self)
        view.x = self.x.index_select(0, rows)
        view.shrink = None if self.shrink is None else self.shrink[rows]
        return view

    def sweep(self, model: Tensor, shrunk: bool = True) -> "Sweep":
        return Sweep(self, model, self.shrink if shrunk else None)

    def scores(self, model: Tensor) -> Tensor:
        found = model.new_empty(*model.shape[:-1], len(self.x))
        for part, scores in self.sweep(model):
            found[..., part] = scores
        return found

    def to_input_units(self, model: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        """The float64 weight and bias that give the model's scores on any row that is not far.

        For a head of two `classes` they give the single score f.
        """
        model = model.diff(dim=0) if classes == 2 else model
        weight = model[..., :-1].double() * self.gain
        return weight, model[..., -1].double() - weight @ self.mean

    def precondition(self, gradient: Tensor, ridge: float, loads: Tensor) -> Tensor:
        """Divide each class's row by ridge + load·covariance, and its intercept by the load."""
        spectrum, weight, loads = self.spectrum, gradient[..., :-1], loads[..., None]
        # Eigenvalues below rounding are noise, and dividing by them would magnify it.
        ridges = (loads * (spectrum.values.max() * torch.finfo(self.dtype).eps)).add_(ridge)
        tail = 1 / (ridges + loads * spectrum.tail)
        components = weight @ spectrum.vectors.T
        leading = components / (ridges + loads * spectrum.values)
        if len(spectrum.values) == self.size:
            weight = leading @ spectrum.vectors
        else:
            weight = (leading - components * tail) @ spectrum.vectors + weight * tail
        return torch.cat([weight, gradient[..., -1:] / loads], -1)


class Sweep:
    """One pass over the rows. It yields a model's scores, and adds up a gradient on the way."""

    def __init__(self, view: View, model: Tensor, shrinks: Tensor | None) -> None:
        self.view, self.shape, self.shrinks = view, model.shape, shrinks
        flat = model.flatten(0, -2)
        self.weight, self.bias = flat[:, :-1].contiguous(), flat[:, -1]
        self.offset = torch.zeros_like(self.bias)
        if view.near_origin:
            self.weight = self.weight * view.gain.to(flat)
            self.offset = self.weight @ view.mean.to(flat)
        self.products, self.totals = torch.zeros_like(self.weight), flat.new_zeros(2, len(flat))

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        view = self.view
        copied = 0 if view.in_place else view.size // 8
        for part in chunks(len(view.x), max(copied, len(self.weight)), _SCORES_A_BLOCK):
            self.block = view.x[part].to(view.dtype) if view.near_origin else view._centred(part)
            self.shrink = None if self.shrinks is None else self.shrinks[part]
            scores = project_across(self.block, self.weight)
            if self.shrink is None:
                scores += (self.bias - self.offset)[:, None]
            else:
                scores.sub_(self.offset[:, None]).mul_(self.shrink).add_(self.bias[:, None])
            yield part, scores.view(*self.shape[:-1], -1)

    def add(self, coefficients: Tensor) -> None:
        """Add the rows last yielded, times coefficients shaped like their scores."""
        flat = coefficients.flatten(0, -2)
        self.totals[0] += flat.sum(1)
        if self.shrink is not None:
            flat = flat * self.shrink
            self.totals[1] += flat.sum(1)
        self.products += combine(self.block, flat.T)

    def total(self) -> Tensor:
        """All that was added on any rank, shaped like the model."""
        view, weight = self.view, self.products
        if view.near_origin:
            centres = self.totals[0 if self.shrinks is None else 1, :, None] * view.mean.to(weight)
            weight = (weight - centres) * view.gain.to(weight)
        return view.ranks.sum(torch.cat([weight, self.totals[0, :, None]], 1)).view(self.shape)
