"""The batched finish: each problem's SVM of its kept rows, solved to the tolerance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.solver.batch.path import Best
from torchl01.solver.batch.problems import Problems
from torchl01.solver.batch.steps import Point, finish_step
from torchl01.solver.batch.systems import FeatureSide, GramSide, squared_norms
from torchl01.solver.equations import band_at, in_band
from torchl01.solver.settings import SolverSettings

_FAR_OUTSIDE = -1e30
"""The shortfall that a row is given once it is given up, so that it is never active."""


class Iterate(NamedTuple):
    """Where each problem's finish stands."""

    model: Tensor
    scaled_duals: Tensor
    sigma: Tensor
    kept: Tensor
    """(problems, rows)"""


class Review(NamedTuple):
    """What is known of an iterate. Each is (problems,)."""

    solved: Tensor
    stationarity: Tensor
    gap: Tensor
    """The largest |u - λa| of a constraint that has a multiplier, or u₊ of another that is kept."""
    objective: Tensor
    near: Tensor
    """How many constraints are active, or nearly."""


def _typical_multiplier(problems: Problems, model: Tensor) -> Tensor:
    """At a solution the multipliers sum to ‖w‖², and there is about one for each unknown."""
    unknowns = min(model.shape[1], problems.targets.shape[1])
    return (squared_norms(problems.system, model) / unknowns).clamp_min(1e-6)


def begin(problems: Problems, best: Best, settings: SolverSettings) -> Iterate:
    """Begin just inside the best point, without multipliers."""
    batch, on_gram_side = settings.batch, isinstance(problems.system, GramSide)
    relative_sigma = batch.gram_relative_sigma if on_gram_side else batch.relative_sigma
    sigma = relative_sigma * _typical_multiplier(problems, best.model)
    return Iterate(
        model=best.model * batch.finish_shrink,
        scaled_duals=torch.zeros_like(problems.targets),
        sigma=problems.capped(sigma),
        kept=best.kept,
    )


def _point(problems: Problems, iterate: Iterate) -> Point:
    kept = problems.by_constraint(iterate.kept)
    shortfalls = problems.shortfalls(iterate.model).where(kept, _FAR_OUTSIDE)
    return Point(iterate.model, shortfalls, iterate.scaled_duals, iterate.sigma)


def advance(
    problems: Problems, iterate: Iterate, *, steps: int, near: int, settings: SolverSettings
) -> Iterate:
    """Take some steps. On the feature side they watch only the constraints nearest the margin.

    `near` is the largest `Review.near` of these problems.
    """
    batch, system, point = settings.batch, problems.system, _point(problems, iterate)
    weights, watched = problems.finish_weights(), None
    count = near + batch.watched_per_unknown * point.model.shape[1]
    if isinstance(system, FeatureSide) and count < weights.shape[1]:
        watched = point.z(problems.ridge).topk(count, sorted=False).indices
        system, weights = system.only(watched), weights.gather(1, watched)
        point = point._replace(
            shortfalls=point.shortfalls.gather(1, watched),
            scaled_duals=point.scaled_duals.gather(1, watched),
        )

    # σ grows at each step that solves its working set, but never past the limit.
    limit = problems.capped(batch.max_relative_sigma * _typical_multiplier(problems, point.model))
    growth = (limit / point.sigma).clamp(1, settings.finish.sigma_factor**2) ** (1 / steps)
    for _ in range(steps):
        point = finish_step(
            system, point, weights=weights, ridge=problems.ridge, growth=growth, settings=batch
        )

    scaled_duals = point.scaled_duals
    if watched is not None:
        everyone = torch.zeros_like(iterate.scaled_duals)
        scaled_duals = everyone.scatter_(1, watched, scaled_duals)
    return Iterate(point.model, scaled_duals, point.sigma, iterate.kept)


def multipliers_of(problems: Problems, iterate: Iterate) -> Tensor:
    """Return each constraint's multiplier a."""
    return iterate.scaled_duals * iterate.sigma * problems.finish_weights()


def review(
    problems: Problems, iterate: Iterate, *, tol: float, settings: SolverSettings
) -> tuple[Iterate, Review]:
    """Judge an iterate on all constraints. Under a ridge a solved one may change its rows."""
    model, z = iterate.model, _point(problems, iterate).z(problems.ridge)
    duals = iterate.scaled_duals
    gap = torch.where(duals > 0, (z - duals).abs(), z.clamp_min(0)).amax(1)
    stationarity = problems.stationarity(model, multipliers_of(problems, iterate))
    solved = torch.maximum(gap, stationarity) <= settings.solved_share * tol

    shortfalls, squared_norm = problems.with_private_features(
        model, iterate.scaled_duals, iterate.sigma
    )
    missed = problems.by_row(shortfalls).amax(1) > tol
    objective = squared_norm[:, 0] / 2 + problems.C[:, 0] * (problems.weights * missed).sum(1)

    if problems.ridge is not None:
        changes = solved[:, None] & (problems.ridge > 0) & _misplaced(problems, iterate, tol)
        kept = iterate.kept ^ changes
        scaled_duals = iterate.scaled_duals * problems.by_constraint(kept)
        iterate = iterate._replace(kept=kept, scaled_duals=scaled_duals)
        solved &= ~changes.any(1)
    near = (z > -settings.batch.watched_slack).sum(1)
    return iterate, Review(solved, stationarity, gap, objective, near)


def keeps_one_class(problems: Problems, kept: Tensor) -> Tensor:
    """(problems,): whether the kept rows have no two labels, so that their SVM is constant."""
    counted = kept & (problems.weights > 0)
    return problems.labels.where(counted, -1).amax(1) <= problems.labels.where(counted, 2**62).amin(
        1
    )


def _misplaced(problems: Problems, iterate: Iterate, tol: float) -> Tensor:
    """Mark the rows that a ridge makes cheaper to give up than to keep, or the reverse."""
    assert problems.ridge is not None
    shortfalls = problems.by_row(problems.shortfalls(iterate.model))
    band = band_at(1 / problems.ridge, problems.C)
    worth_keeping = in_band(shortfalls, (band - tol).clamp_min(0))
    return torch.where(iterate.kept, ~in_band(shortfalls, band + tol), worth_keeping)
