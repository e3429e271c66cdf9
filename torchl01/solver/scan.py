"""One pass over the rows. It finds the working set, (23) of Wang et al., and judges the point."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.bordered import positions
from torchl01.linalg.products import scatter_sum, some_chunks
from torchl01.solver.methods.base import Rules, WorkingSet
from torchl01.solver.problem import Problem
from torchl01.solver.prox import in_band
from torchl01.solver.sampling import sample
from torchl01.solver.state import State

_BINS_PER_UNIT = 256
_MOST_LIKELY, _FEW_LIKELY = 1.4, 20
"""A guess at the active set holds at most this multiple of the last one, and a few more."""


@dataclass
class Scan:
    """The numbers are over all ranks, and come from one reduction and one wait for the device."""

    working: WorkingSet
    """The constraints of kept rows that are violated, or near enough to become so in one step."""
    worst: Tensor
    """For each row that was scanned, its largest shortfall: u, or with a ridge u - λa."""
    size: int
    """Of the working set."""
    active: int
    """How many of its constraints have z > 0."""
    squared_norm: float
    margin: float
    """The t in (0, 2] for which model / t has the lowest objective; NaN if rows were left out."""
    objective: float
    """That objective."""

    @property
    def typical_multiplier(self) -> float:
        """At a solution the multipliers sum to ‖w‖²."""
        unknowns = self.working.model.numel()
        return max(self.squared_norm / min(self.active or unknowns, unknowns), 1e-6)


def scan(problem: Problem, state: State, rules: Rules) -> Scan:
    """Keep the rows of `state.kept` if there is one, or else those that the prox keeps."""
    rows, weights = (None, problem.weights) if state.quota is None else sample(problem, state.quota)
    if state.screen is not None:
        rows, weights = state.screen, None if weights is None else weights[state.screen]
    places, rivals, z, worst = _select(problem, state, rules, rows)
    keys = (places if rows is None else rows[places]) * problem.margin.width + rivals
    shifts = _look_up(state.keys, state.shifts, keys)
    stiffness = torch.full_like(z, state.sigma)
    if weights is not None and (state.kept is None or problem.ridge):
        stiffness *= weights[places]
    guess = _likely(z, rules.doubt, len(state.keys)) | (shifts > 0) if rules.in_full else z > 0

    squared_norm = problem.features.inner(state.model, state.model).clamp_min(0)
    if problem.ridge:
        private = (state.shifts.square() * problem.ridge_weights(state.keys)).sum()
        squared_norm += problem.ranks.sum(private) * (problem.ridge * state.sigma**2)
    scale = () if rows is not None else _best_scale(problem, squared_norm, worst)
    gaps = (z.clamp_min(0) - shifts).abs_()
    counts = torch.stack([torch.ones_like(guess), z > 0, guess]).sum(1)
    totals, largest = problem.ranks.reduce(counts, [gaps, squared_norm, *scale])
    size, active, guessed = map(int, totals)
    gap, squared, margin, objective = largest if scale else [*largest, math.nan, math.nan]
    working = WorkingSet(
        features=problem.features,
        margin=problem.margin,
        labels=problem.labels,
        ranks=problem.ranks,
        tol=problem.tol,
        rules=rules,
        model=state.model,
        sigma=state.sigma,
        keys=keys,
        constraints=problem.margin.constraints(keys, problem.labels),
        z=z,
        shifts=shifts,
        stiffness=stiffness,
        guess=guess,
        guessed=guessed,
        gap=gap,
        factor=state.factor,
    )
    return Scan(working, worst, size, active, squared, margin, objective)


def _select(
    problem: Problem, state: State, rules: Rules, rows: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each watched constraint's place among `rows`, its rival and its z; and each row's worst u."""
    width = problem.margin.width
    owners = state.keys // width
    places = owners if rows is None else torch.searchsorted(rows, owners)
    parts = some_chunks(len(problem.labels if rows is None else rows), width, 1 << 19)
    edges = [0, len(places)]
    if len(parts) > 1:
        edges[1:] = torch.searchsorted(places, places.new_tensor([p.stop for p in parts])).tolist()
    found = []
    for part, first, last in zip(parts, edges, edges[1:], strict=False):
        index = part if rows is None else rows[part]
        scores = problem.features.scores(state.model, index, exact=rules.exact)
        z = problem.margin.shortfall(scores, problem.labels[index])
        held, columns = places[first:last] - part.start, state.keys[first:last] % width
        shifts = state.shifts[first:last].to(z.dtype)
        if problem.ridge:
            z[held, columns] -= shifts * (problem.ridge * state.sigma)
        worst = z.amax(1) if width > 1 else z[:, 0].clone()
        near = (worst > -rules.slack).index_fill_(0, held, True)
        near &= worst <= rules.band if state.kept is None else state.kept[index]
        z[held, columns] += shifts
        close = near.nonzero()[:, 0]
        slots, rivals, values = _worst_rivals(z.index_select(0, close), rules, state.kept is None)
        found.append((close[slots] + part.start, rivals, values, worst))
    places, rivals, values, worst = (torch.cat(column) for column in zip(*found, strict=True))
    return places, rivals, values.double(), worst


def _worst_rivals(z: Tensor, rules: Rules, by_prox: bool) -> tuple[Tensor, Tensor, Tensor]:
    rivals = None
    if rules.rivals is not None and z.shape[1] > rules.rivals + 1:
        z, rivals = z.topk(rules.rivals, sorted=False)
        rivals, order = rivals.sort()
        z = z.gather(1, order)
    watched = z > -rules.slack
    slots, places = (watched & in_band(z, rules.band)[:, None] if by_prox else watched).nonzero().T
    return slots, places if rivals is None else rivals[slots, places], z[slots, places]


def _likely(z: Tensor, doubt: float, known: int) -> Tensor:
    """Those within `doubt` of being active; only the nearest, if they swamp the `known` ones."""
    most = int(_MOST_LIKELY * known) + _FEW_LIKELY
    if doubt and known and most < len(z):
        return z > z.topk(most, sorted=False).values.min().clamp(-doubt, 0)
    return z > -doubt


def _look_up(keys: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """The values of the wanted keys, 0 where they are missing."""
    if not len(keys):
        return values.new_zeros(len(wanted))
    places, present = positions(keys, wanted)
    return values[places] * present


def _best_scale(problem: Problem, squared_norm: Tensor, worst: Tensor) -> tuple[Tensor, Tensor]:
    """From a histogram of the margins, which ranks can add up."""
    bins = 2 * _BINS_PER_UNIT + 1
    index = (1 - worst).mul_(_BINS_PER_UNIT).clamp_(0, bins - 1).long()
    weights = squared_norm.new_ones(1).expand(len(index))
    counts = scatter_sum(index, weights if problem.weights is None else problem.weights, bins)
    margins = torch.arange(1, bins, dtype=torch.float64, device=worst.device) / _BINS_PER_UNIT
    objectives = squared_norm / (2 * margins.square())
    objectives += problem.C * problem.ranks.sum(counts).cumsum(0)[:-1]
    objective, place = objectives.min(0)
    return (place + 1).double() / _BINS_PER_UNIT, objective
