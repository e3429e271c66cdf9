"""A pass over all rows: how far each falls short of its margins, and what the point is worth."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import add_along, chunks_or_empty
from torchl01.solver.margins import shortfalls_of
from torchl01.solver.problems import Problems

_MAX_KEPT_SCORES = 1 << 22
"""Of one problem. More are computed a part at a time, and again for the working set."""
_BINS_PER_MARGIN = 256
"""In the histogram that finds a model's best scale."""


class Part(NamedTuple):
    """Some consecutive rows."""

    rows: slice
    shortfalls: Tensor
    """(problems, rows, width): u, with -inf where there is no constraint."""
    keys: slice
    """Which of the scan's keys belong to these rows."""
    places: Tensor
    """Where those are among the flat shortfalls."""


class Scan:
    """A model's shortfalls, given the multipliers a of the constraints with ascending `keys`.

    Under a ridge, u - λa takes the place of u.
    """

    def __init__(
        self, problems: Problems, model: Tensor, keys: Tensor, multipliers: Tensor, *, exact: bool
    ) -> None:
        self.problems, self.model, self.exact = problems, model, exact
        self.keys, self.multipliers = keys, multipliers
        self.supplied = None
        """λa: the part of each of their margins that the private feature supplies."""
        if problems.has_ridge:
            self.supplied = multipliers * problems.ridges.gather(1, keys // problems.width)
        self._parts: list[Part] | None = None
        if problems.labels.numel() * problems.width <= _MAX_KEPT_SCORES or len(problems) > 1:
            self._parts = [self._part(slice(0, problems.labels.shape[1]), slice(None))]

        measured = zip(*map(self._measure, self.parts()), strict=True)
        self.worst, self.norms, self.gaps = (
            each[0] if len(each) == 1 else torch.cat(each, 1) for each in measured
        )
        """Each row's largest u - λa, and its ‖u₊‖; and the u - λa of each key."""

    def parts(self) -> Iterator[Part]:
        """Yield the rows' shortfalls. Where those are too many to keep, they are computed again."""
        if self._parts is not None:
            yield from self._parts
            return
        width, keys = self.problems.width, self.keys[0]
        parts = chunks_or_empty(self.problems.labels[0], width)
        ends = torch.searchsorted(keys, keys.new_tensor([part.stop * width for part in parts]))
        edges = [0, *ends.tolist()]
        for rows, first, last in zip(parts, edges, edges[1:], strict=False):
            yield self._part(rows, slice(first, last))

    def _part(self, rows: slice, keys: slice) -> Part:
        problems = self.problems
        scores = problems.feature_map.scores(self.model, rows, exact=self.exact)
        shortfalls = shortfalls_of(scores, problems.labels[:, rows]).contiguous()
        if problems.may_lack_classes:
            shortfalls.masked_fill_(problems.weights[:, rows, None] == 0, -torch.inf)
            if problems.width > 1:
                shortfalls.masked_fill_(problems.class_weights[:, None] == 0, -torch.inf)
        return Part(rows, shortfalls, keys, self.keys[:, keys] - rows.start * problems.width)

    def _measure(self, part: Part) -> tuple[Tensor, Tensor, Tensor]:
        shortfalls = part.shortfalls
        norms = shortfalls.clamp_min(0)
        norms = norms[..., 0] if norms.shape[2] == 1 else torch.linalg.vector_norm(norms, dim=2)
        if self.supplied is not None:
            supplied = self.supplied[:, part.keys].to(shortfalls.dtype)
            flat = add_along(shortfalls.flatten(1).clone(), part.places, -supplied)
            shortfalls = flat.view_as(shortfalls)
        worst = shortfalls[..., 0] if shortfalls.shape[2] == 1 else shortfalls.amax(2)
        return worst, norms, shortfalls.flatten(1).gather(1, part.places)

    def gap(self, kept: Tensor) -> Tensor:
        """(problems, 1): the largest |u - λa| where a > 0, or u - λa on any kept row."""
        on_support = self.gaps.abs().where(self.multipliers > 0, 0)
        return self.problems.ranks.row_maxima(torch.cat([on_support, self.worst.where(kept, 0)], 1))

    def excess_over_band(self) -> Tensor:
        """Return how far each row's ‖u₊‖ is beyond its band √(2λC), as a share of 1 + band.

        Where that is positive, the row's loss ‖u₊‖²/2λ is more than the cost of giving it up.
        """
        bands = (2 * self.problems.ridges).mul_(self.problems.costs).sqrt_()
        return (1 + self.norms) / bands.add_(1) - 1

    @cached_property
    def squared_norm(self) -> Tensor:
        """(problems, 1): ‖w‖²"""
        return self.problems.squared_norm(self.model)

    @cached_property
    def penalty(self) -> Tensor:
        """(problems, 1): ½‖w‖², with the private weights of a ridge."""
        if self.supplied is None:
            return self.squared_norm / 2
        private = (self.supplied * self.multipliers).sum(1, keepdim=True)
        return (self.squared_norm + self.problems.ranks.sum(private)) / 2

    def objective(self, dropped: Tensor) -> Tensor:
        """(problems, 1): the objective if the rows in a mask miss the margin, and no others."""
        lost = self.problems.costs.where(dropped, 0).sum(1, keepdim=True)
        return self.penalty + self.problems.ranks.sum(lost)

    def best_scale(self) -> tuple[Tensor, Tensor]:
        """Return the t in (0, 2] for which model / t has the lowest objective, and that objective.

        They come from a histogram of the margins, which ranks can add up.
        """
        problems, bins = self.problems, 2 * _BINS_PER_MARGIN
        places = (1 - self.worst).mul_(_BINS_PER_MARGIN).nan_to_num_(0).clamp_(0, bins).long()
        histogram = add_along(problems.C.new_zeros(len(problems), bins + 1), places, problems.costs)
        lost = problems.ranks.sum(histogram).cumsum(1)[:, :-1]
        scales = torch.arange(1, bins + 1, dtype=lost.dtype, device=lost.device) / _BINS_PER_MARGIN
        objective, place = lost.addcdiv(self.penalty, scales.square()).min(1, keepdim=True)
        return scales[place], objective
