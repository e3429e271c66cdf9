"""The optimality conditions, (11) of Wang et al., checked on all rows.

Take u = 0 on the working set T of positive multipliers and the true shortfall elsewhere. The prox
condition then holds for every large enough σ exactly when no multiplier is negative or belongs to
a dropped row, so no σ needs to be given. Each residual is free of the units of x and does not
shrink as rows are added.

With a ridge λ the conditions are the same, with u - λa in the place of u. σ is then 1/λ, so the
prox has a say: no kept row's loss may be more than its cost, and no dropped row's less.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.equations import excess_over_band
from torchl01.solver.margins import split_by_part
from torchl01.solver.problem import Problem


class Residuals(NamedTuple):
    """θ1 to θ4 of Wang et al., for shortfalls u = 1 - margin and multipliers a ≥ 0.

    The paper writes -λ for a. Everywhere here but in `paper/`, λ is the ridge.
    """

    stationarity: float
    """‖w - Σ_T a_i·y_i·x_i‖ / ‖w‖, with x centred."""
    balance: float
    """|Σ_T a_i·y_i| / Σ_T a_i"""
    feasibility: float
    """The largest |u_i| on T, or u_i on any kept row."""
    complementarity: float
    """The share of ‖a‖ that the prox rules out: negative, or on a dropped row. Under a ridge,
    also how far a row lies on the wrong side of its band, if that is more."""


@dataclass(frozen=True)
class Certificate:
    """The outcome of `certify`. It is true if the point is certified."""

    certified: bool
    """Whether every residual is at most `tol`, with w not 0."""
    residuals: Residuals
    objective: float
    support: Tensor
    """The rows that have a multiplier."""
    dropped: Tensor
    """The rows that fall short of the margin by more than `tol`, each at its cost."""

    def __bool__(self) -> bool:
        return self.certified


def _shortfalls(
    problem: Problem, model: Tensor, keys: Tensor, ridge_offsets: Tensor | None, exact: bool
) -> tuple[Tensor, Tensor]:
    """Each row's largest shortfall, and that of each constraint in `keys`.

    `ridge_offsets` is λa for those constraints, if there is a ridge.
    If `exact`, rows whose verdict rounding could change are scored again in float64.
    """
    margin, feature_map, width = problem.margin, problem.feature_map, problem.margin.width
    size, owners = float(model[:, :-1].norm()), keys // width

    worst = problem.shortfalls(model)
    # Float32 scores err by about 1e-5 of ‖w‖.
    doubtful = (worst - problem.tol).abs_() < problem.tol + 1e-5 * size
    doubtful[owners] = True
    rows, gaps = doubtful.nonzero()[:, 0], model.new_empty(len(keys))
    places, parts = torch.searchsorted(rows, owners), chunks(len(rows), width)
    for part, own in zip(parts, split_by_part(places, parts), strict=True):
        scores = feature_map.scores(model, rows[part], exact=exact)
        shortfalls = margin.shortfall(scores, problem.labels[rows[part]]).double()
        entries = places[own] - part.start, keys[own] % width
        if ridge_offsets is not None:
            shortfalls[entries] -= ridge_offsets[own]
        worst[rows[part]], gaps[own] = shortfalls.amax(1), shortfalls[entries]
    return worst, gaps


def check(
    problem: Problem,
    model: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    ridge: float | Tensor,
    *,
    checks_costs: bool = True,
    free_intercept: bool = True,
) -> Certificate:
    """Certify a model, given the multipliers of the constraints with ascending `keys`.

    `ridge` is one number for all rows, or one for each. Unless it `checks_costs`, any choice of
    rows will do.
    """
    ranks, width = problem.ranks, problem.margin.width
    # Multipliers ten orders below the largest are rounding.
    positive = multipliers > 1e-10 * ranks.largest(multipliers.abs())
    active, values = keys[positive], multipliers[positive]
    working = problem.margin.constraints(active, problem.labels)
    ridge_offsets = None
    if isinstance(ridge, Tensor):
        ridge_offsets = values * ridge[active // width]
    elif ridge:
        ridge_offsets = values * ridge
    # Kernel values in float64 are costly, and needed only where their rounding shows.
    exact = problem.feature_map.kernel is None or 1e-6 * model.norm() > 0.2 * problem.tol
    worst, gaps = _shortfalls(problem, model, active, ridge_offsets, bool(exact))
    if not exact and ranks.largest(gaps.abs()) > problem.tol:
        worst, gaps = _shortfalls(problem, model, active, ridge_offsets, True)
    dropped = worst > problem.tol
    ruled_out = multipliers[(multipliers < 0) | dropped[keys // width]]
    lost = problem.cost_of(dropped)
    sums = torch.stack([values.sum(), ruled_out.square().sum(), multipliers.square().sum(), lost])
    total, wrong, squares, cost = ranks.sum(sums).tolist()
    terms = (values[:, None] * working.signs).flatten()
    imbalance = ranks.sum(scatter_sum(working.columns.flatten(), terms, width))
    misplaced, loss = 0.0, cost
    if ridge_offsets is not None:
        loss += float(ranks.sum(ridge_offsets @ values)) / 2
    if checks_costs and ridge_offsets is not None:
        norms = problem.shortfall_norms(model)
        excess = excess_over_band(norms, ridge, problem.costs)
        misplaced = ranks.largest(torch.where(dropped, -excess, excess))
        if misplaced > problem.tol:  # Then the multipliers do not yet give the rows' losses.
            loss = float(ranks.sum(problem.costs.minimum(norms.square() / (2 * ridge)).sum()))
    residuals = Residuals(
        stationarity=problem.feature_map.stationarity(model, working, values),
        balance=float(imbalance.norm()) / (total or 1.0) if free_intercept else 0.0,
        feasibility=ranks.largest(torch.cat([gaps.abs(), worst.masked_fill_(dropped, 0)])),
        complementarity=max((wrong / (squares or 1.0)) ** 0.5, misplaced),
    )
    squared_norm = problem.squared_norm(model)
    certified = squared_norm > 0 and all(value <= problem.tol for value in residuals)
    return Certificate(
        certified=certified,
        residuals=residuals,
        objective=squared_norm / 2 + loss,
        support=working.rows,
        dropped=dropped.nonzero()[:, 0],
    )
