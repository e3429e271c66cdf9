"""One pass over the rows. It finds the working set, (23) of Wang et al., and scores the point.

A constraint's shortfall is u = 1 - margin, and its z is u plus its scaled dual variable.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.bordered import positions
from torchl01.linalg.products import chunks_or_empty, scatter_sum
from torchl01.solver.equations import best_scale, in_band, margin_bins, ridge_share
from torchl01.solver.margins import split_by_part
from torchl01.solver.methods.base import StepRules, WorkingSet
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import sample
from torchl01.solver.state import State


@dataclass(kw_only=True)
class Scan:
    """What a pass found. The numbers are over all ranks, from one reduction and one wait."""

    working: WorkingSet
    """The constraints of kept rows that are violated, or near enough to become so in one step."""
    worst_shortfalls: Tensor
    """For each row that was scanned, its largest u, or with a ridge u - λa."""
    size: int
    """The number of constraints in the working set."""
    active: int
    """How many of those have z > 0."""
    squared_norm: float
    best_scale: float
    """The t in (0, 2] for which model / t has the lowest objective; NaN if rows were left out."""
    objective: float
    """That objective."""

    @property
    def typical_multiplier(self) -> float:
        """An estimate of the mean multiplier: at a solution, the multipliers sum to ‖w‖²."""
        unknowns = self.working.model.numel()
        return max(self.squared_norm / min(self.active or unknowns, unknowns), 1e-6)


def scan(problem: Problem, state: State, rules: StepRules) -> Scan:
    """Build the working set from the rows of `state.kept`, or else those that the prox keeps."""
    rows, weights = _rows_in_view(problem, state)
    places, rivals, z, worst_shortfalls = _watched_constraints(problem, state, rules, rows)
    keys = (places if rows is None else rows[places]) * problem.margin.width + rivals
    scaled_duals = _look_up(state.keys, state.scaled_duals, keys)
    stiffness = torch.full_like(z, state.sigma)
    if weights is not None and (state.kept is None or problem.ridge):
        stiffness *= weights[places]
    expected_active = z > -rules.guess_slack
    if rules.full_solve:
        expected_active |= scaled_duals > 0

    squared_norm = problem.feature_map.inner(state.model, state.model).clamp_min(0)
    if problem.ridge and problem.input_costs is None:
        ridge_term = (state.scaled_duals.square() * problem.ridge_weights(state.keys)).sum()
        squared_norm += problem.ranks.sum(ridge_term) * (problem.ridge * state.sigma**2)
    maxima = [(z.clamp_min(0) - scaled_duals).abs_(), squared_norm]
    if problem.input_costs is not None:
        assert state.kept is not None
        loss = stiffness @ z.clamp_min(0).square() / 2 + problem.cost_of(~state.kept)
        maxima += [torch.ones_like(loss), squared_norm / 2 + problem.ranks.sum(loss)]
    elif rows is None:
        maxima += _best_scale(problem, squared_norm, worst_shortfalls)
    counts = torch.stack([torch.ones_like(expected_active), z > 0, expected_active]).sum(1)
    totals, largest = problem.ranks.reduce(counts, maxima)
    size, active, expected_count = map(int, totals)
    scale, objective = largest[2:] if rows is None else (math.nan, math.nan)
    working = WorkingSet(
        feature_map=problem.feature_map,
        margin=problem.margin,
        labels=problem.labels,
        ranks=problem.ranks,
        tol=problem.tol,
        settings=problem.settings,
        rules=rules,
        model=state.model,
        sigma=state.sigma,
        keys=keys,
        constraints=problem.margin.constraints(keys, problem.labels),
        z=z,
        scaled_duals=scaled_duals,
        stiffness=stiffness,
        expected_active=expected_active,
        expected_count=expected_count,
        gap=largest[0],
        cache=state.cache,
    )
    return Scan(
        working=working,
        worst_shortfalls=worst_shortfalls,
        size=size,
        active=active,
        squared_norm=largest[1],
        best_scale=scale,
        objective=objective,
    )


def _rows_in_view(problem: Problem, state: State) -> tuple[Tensor | None, Tensor | None]:
    """Return the rows to scan, or None for all; and their weights, or None for ones."""
    if state.sample_per_class is not None:
        return sample(problem, state.sample_per_class)
    return None, problem.weights


def _watched_constraints(
    problem: Problem, state: State, rules: StepRules, rows: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return each watched constraint's place among `rows`, rival and z; and each row's worst u."""
    width = problem.margin.width
    owners = state.keys // width
    dual_places = owners if rows is None else torch.searchsorted(rows, owners)
    parts = chunks_or_empty(len(problem.labels if rows is None else rows), width, 1 << 19)
    pieces = []
    for part, own in zip(parts, split_by_part(dual_places, parts), strict=True):
        index = part if rows is None else rows[part]
        scores = problem.feature_map.scores(state.model, index, exact=rules.exact)
        shortfalls = problem.margin.shortfall(scores, problem.labels[index])

        # The constraints of this chunk that have a multiplier.
        dual_rows, dual_rivals = dual_places[own] - part.start, state.keys[own] % width
        scaled_duals = state.scaled_duals[own].to(shortfalls.dtype)
        if problem.ridge:  # Under a ridge, u - λa takes the place of u.
            shortfalls[dual_rows, dual_rivals] -= ridge_share(
                scaled_duals, state.sigma, problem.ridge
            )

        # A row is watched if it is kept, and is near its margin or has a multiplier.
        worst = shortfalls.amax(1) if width > 1 else shortfalls[:, 0].clone()
        watched = (worst > -rules.slack).index_fill_(0, dual_rows, True)
        watched &= (worst <= rules.band) if state.kept is None else state.kept[index]
        watched_rows = watched.nonzero()[:, 0]

        z = shortfalls  # In place, since the shortfalls are not needed again.
        z[dual_rows, dual_rivals] += scaled_duals
        which, rivals, values = _worst_rivals(
            z.index_select(0, watched_rows), rules, by_prox=state.kept is None
        )
        pieces.append((watched_rows[which] + part.start, rivals, values, worst))
    places, rivals, values, worst = (torch.cat(column) for column in zip(*pieces, strict=True))
    return places, rivals, values.double(), worst


def _worst_rivals(z: Tensor, rules: StepRules, *, by_prox: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the row, the rival and the z of the entries of a (rows, width) z that are watched.

    With `by_prox`, the rows that the prox gives up bring none.
    """
    rivals = None
    if rules.max_rivals is not None and z.shape[1] > rules.max_rivals + 1:
        z, rivals = z.topk(rules.max_rivals, sorted=False)
        rivals, order = rivals.sort()
        z = z.gather(1, order)
    watched = z > -rules.slack
    if by_prox:
        watched &= in_band(z, rules.band)[:, None]
    rows, columns = watched.nonzero().T
    return rows, columns if rivals is None else rivals[rows, columns], z[rows, columns]


def _look_up(keys: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """Return the values of the wanted keys, and 0 for those that are missing."""
    if not len(keys):
        return values.new_zeros(len(wanted))
    places, present = positions(keys, wanted)
    return values[places] * present


def _best_scale(problem: Problem, squared_norm: Tensor, worst_shortfalls: Tensor) -> list[Tensor]:
    """Return `Scan.best_scale` and its objective, from a histogram that ranks can add up."""
    per_unit = problem.settings.scan.scale_bins
    index = margin_bins(worst_shortfalls, per_unit)
    weights = problem.weights
    if weights is None:
        weights = squared_norm.new_ones(1).expand(len(index))
    histogram = problem.ranks.sum(scatter_sum(index, weights, 2 * per_unit + 1))
    return list(best_scale(histogram, squared_norm, problem.C))
