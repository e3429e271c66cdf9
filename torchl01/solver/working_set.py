"""The working set, (23) of Wang et al., from one pass over the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.bordered import positions
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.problem import Problem
from torchl01.solver.prox import in_band
from torchl01.solver.state import FINISH, State

RIVALS = 12
"""A row enters the working set with its worst rivals only, so that memory is linear in the rows."""
_RIVALS_OF_GIVEN_ROWS = 100
"""Their path is too short to meet its rivals a dozen at a time."""


@dataclass
class WorkingSet:
    """The constraints of kept rows that are violated, or near enough to become so in one step."""

    keys: Tensor
    z: Tensor
    """u + a/σ"""
    shifts: Tensor
    """a/σ"""
    weights: Tensor
    """Each constraint's share of σ."""
    worst: Tensor
    """For each row that was scanned, its largest shortfall u."""

    @property
    def gaps(self) -> Tensor:
        """How far each constraint is from complementarity: |u| if it has a multiplier, else u₊."""
        return (self.z.clamp_min(0) - self.shifts).abs()


def stratified(labels: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """About a given share of each class's rows, and weights with which they stand for all of it.

    The golden-ratio sequence spreads them evenly, and a larger share holds a smaller one's rows.
    """
    chosen = [labels.new_zeros(0)]
    for part in chunks(len(labels), 1, 1 << 18):
        turns = torch.arange(part.start, part.stop, dtype=torch.float64, device=labels.device)
        turns.mul_(0.6180339887498949).frac_()
        chosen.append((turns < shares.index_select(0, labels[part])).nonzero()[:, 0] + part.start)
    rows = torch.cat(chosen)
    return rows, 1 / shares[labels[rows]]


def sample(problem: Problem, quota: int | None) -> tuple[Tensor | None, Tensor | None]:
    """Up to about `quota` rows of each class, and their weights."""
    if quota is None:
        return None, problem.weights
    rows, weights = stratified(problem.labels, (quota / problem.class_sizes.double()).clamp_max(1))
    return rows, weights if problem.weights is None else weights * problem.weights[rows]


def tightest(problem: Problem, shortfalls: Tensor, kept: Tensor) -> Tensor:
    """This rank's share of the kept rows of largest shortfall: as many as a working set holds."""
    count = problem.features.capacity(problem.margin.width, 0) // problem.ranks.size
    rows = shortfalls.where(kept, -torch.inf).topk(min(count, len(kept)), sorted=False).indices
    return rows[kept[rows]]


def select(problem: Problem, state: State, band: float, slack: float, exact: bool) -> WorkingSet:
    """Keep the rows of `state.kept` if there is one, or else those that the prox keeps."""
    width = problem.margin.width
    rows, weights = sample(problem, state.quota)
    if state.screen is not None:
        rows, weights = state.screen, None if weights is None else weights[state.screen]
    count = len(problem.labels if rows is None else rows)
    owners = state.keys // width
    places = owners if rows is None else torch.searchsorted(rows, owners)
    parts = chunks(count, width, 1 << 19) or [slice(0, 0)]
    edges = torch.searchsorted(places, places.new_tensor([0] + [p.stop for p in parts])).tolist()
    found = []
    for part, first, last in zip(parts, edges, edges[1:], strict=False):
        index = part if rows is None else rows[part]
        scores = problem.features.scores(state.model, index, exact=exact)
        z = problem.margin.shortfall(scores, problem.labels[index])
        worst = z.amax(1) if width > 1 else z[:, 0].clone()
        held = places[first:last] - part.start
        near = worst > -slack
        near[held] = True
        near &= worst <= band if state.kept is None else state.kept[index]
        z[held, state.keys[first:last] % width] += state.shifts[first:last].to(z.dtype)
        close = near.nonzero()[:, 0]
        slots, rivals, values = _worst_rivals(z.index_select(0, close), band, slack, state)
        found.append((close[slots] + part.start, rivals, values, worst))
    places, rivals, values, worst = (torch.cat(column) for column in zip(*found, strict=True))
    keys = (places if rows is None else rows[places]) * width + rivals
    z = values.double()
    shares = torch.ones_like(z) if weights is None or state.kept is not None else weights[places]
    return WorkingSet(keys, z, _look_up(state.keys, state.shifts, keys), shares, worst)


def _worst_rivals(z: Tensor, band: float, slack: float, state: State) -> tuple[Tensor, ...]:
    def watched(z: Tensor) -> Tensor:
        return z > -slack if state.kept is not None else (z > -slack) & in_band(z, band)[:, None]

    most = _RIVALS_OF_GIVEN_ROWS if state.rows_given else RIVALS
    if state.phase != FINISH and z.shape[1] > most + 1:
        top, rivals = z.topk(most, sorted=False)
        rivals, order = rivals.sort()
        top = top.gather(1, order)
        slots, places = watched(top).nonzero().T
        return slots, rivals[slots, places], top[slots, places]
    slots, rivals = watched(z).nonzero().T
    return slots, rivals, z[slots, rivals]


def _look_up(keys: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """The values of the wanted keys, 0 where they are missing."""
    if not len(keys):
        return values.new_zeros(len(wanted))
    places, present = positions(keys, wanted)
    return values[places] * present


_BINS_PER_UNIT = 256


def best_scale(problem: Problem, model: Tensor, worst: Tensor) -> tuple[float, float]:
    """The margin t in (0, 2] for which model / t has the lowest objective, and that objective."""
    bins = 2 * _BINS_PER_UNIT + 1
    index = (1 - worst).mul_(_BINS_PER_UNIT).clamp_(0, bins - 1).long()
    if problem.weights is None:
        counts = torch.bincount(index, minlength=bins).double()
    else:
        counts = scatter_sum(index, problem.weights, bins)
    margins = torch.arange(1, bins, dtype=torch.float64, device=worst.device) / _BINS_PER_UNIT
    objectives = problem.squared_norm(model) / (2 * margins.square())
    objectives += problem.C * problem.ranks.sum(counts).cumsum(0)[:-1]
    best = int(objectives.argmin())
    return (best + 1) / _BINS_PER_UNIT, float(objectives[best])
