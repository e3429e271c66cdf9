"""The batched path: rounds of steps in which the band narrows, each from the best point so far."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.solver.batch.problems import Problems
from torchl01.solver.batch.steps import Point, newton_step, path_step
from torchl01.solver.batch.systems import GramSide
from torchl01.solver.equations import band_at, best_scale, in_band, margin_bins, sigma_for
from torchl01.solver.settings import BatchSettings, SolverSettings


class Best(NamedTuple):
    """Each problem's point of lowest objective, scaled so that its kept rows reach the margin."""

    model: Tensor
    kept: Tensor
    """(problems, rows)"""
    objective: Tensor
    """(problems, 1)"""

    def where(self, condition: Tensor, other: "Best") -> "Best":
        """Return this one for the problems that meet a (problems, 1) condition, else the other."""
        return Best(*(mine.where(condition, its) for mine, its in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Stage:
    """Some steps of one round. After them the point is scored."""

    round: int
    steps: range
    round_steps: int
    """How many the whole round has."""
    convex: bool = False
    """Whether they belong to the start, in which no row is given up."""
    repeats: int = 0
    """How often the start may take them again."""


def stages_of(settings: BatchSettings) -> list[Stage]:
    """Return the stages of the start and of each round."""
    stages = [Stage(0, range(count), count, convex=True) for count in settings.start_steps]
    stages[-1] = replace(stages[-1], repeats=settings.start_repeats)
    for number, counts in enumerate(settings.round_steps):
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        stages += [Stage(number, range(first, last), sum(counts)) for first, last in edges]
    return stages


def start(
    problems: Problems, *, model: Tensor, stage: Stage, band: Tensor, settings: BatchSettings
) -> Point:
    """Descend on the squared hinge of all rows, without multipliers."""
    sigma = problems.capped(sigma_for(band, problems.C))
    shortfalls, weights = problems.shortfalls(model), problems.by_constraint(problems.weights)

    def descended(point: Point) -> Point:
        for _ in stage.steps:
            point, _, _ = newton_step(
                problems.system, point, weights=weights, ridge=None, settings=settings
            )
        return point

    point = descended(Point(model, shortfalls, torch.zeros_like(shortfalls), sigma))
    # At a large C the start converges slowly. Only the problems that are far from it go on.
    for _ in range(stage.repeats):
        multipliers = point.shortfalls.clamp_min(0) * weights * sigma
        rough = problems.stationarity(point.model, multipliers)[:, None] > settings.rough_start
        if not rough.any():
            break
        pairs = zip(descended(point), point, strict=True)
        point = Point(*(new.where(rough, old) for new, old in pairs))
    return point


def walk(
    problems: Problems,
    *,
    model: Tensor,
    scaled_duals: Tensor,
    stage: Stage,
    opening_band: Tensor,
    last_band: Tensor,
    discount: Tensor,
    settings: BatchSettings,
) -> Point:
    """Take a stage of a round, in which a row is given up at `discount` times its cost."""
    steps, C = stage.steps, problems.C * discount
    numbers = torch.arange(steps.start, steps.stop + 1, dtype=C.dtype, device=C.device)
    progress = (numbers / (stage.round_steps - 1)) ** settings.narrowing_power
    narrowing = (last_band / opening_band) ** progress
    sigmas = problems.capped(sigma_for(opening_band * narrowing, C))
    bands, growths = band_at(sigmas, C), sigmas[:, 1:] / sigmas[:, :-1]
    point = Point(model, problems.shortfalls(model), scaled_duals, sigmas[:, :1])
    weights, factor = problems.by_constraint(problems.weights), None
    for step in range(len(steps)):
        point, factor = path_step(
            problems.system,
            point,
            rows=problems.labels.shape[1],
            weights=weights,
            ridge=problems.ridge,
            band=bands[:, step, None],
            growth=growths[:, step, None],
            factor=factor if step % settings.steps_per_factor else None,
            settings=settings,
        )
    return point


def at_its_best_scale(problems: Problems, point: Point, settings: SolverSettings) -> Best:
    """Score a point as a scan does. One that rounding has ruined gets an objective of NaN."""
    shortfalls, squared_norm = problems.with_private_features(
        point.model, point.scaled_duals, point.sigma
    )
    worst, per_unit = problems.by_row(shortfalls).amax(1), settings.scan.scale_bins
    bins = 2 * per_unit + 1
    starts = torch.arange(len(worst), device=worst.device)[:, None] * bins
    index = margin_bins(worst.nan_to_num(1), per_unit) + starts
    histogram = scatter_sum(index.flatten(), problems.weights.flatten(), len(worst) * bins)
    scale, objective = best_scale(histogram.view(-1, bins), squared_norm, problems.C)
    scale = scale[:, None]
    return Best(model=point.model / scale, kept=worst <= 1 - scale, objective=objective[:, None])


def is_at_rest(problems: Problems, point: Point, settings: SolverSettings) -> Tensor:
    """(problems, 1): whether all rows are so cheap to hold that none will be given up.

    A constraint whose multiplier a brings it to 1 - u needs about a / (1 - u) to reach the margin.
    A row's part of ½‖w‖² is then half the sum of its multipliers.
    """
    batch, reached = settings.batch, (1 - point.shortfalls).clamp_min(0)
    needed = point.sigma * point.z(problems.ridge).clamp_min(0) / reached
    costs = problems.by_row(needed).sum(1).amax(1, keepdim=True) / 2
    # With few columns, the multipliers of many rows end up on a few, which then cost far more.
    share = batch.gram_rest_share if isinstance(problems.system, GramSide) else batch.rest_share
    return costs < share * problems.C


def residuals(
    problems: Problems, model: Tensor, scaled_duals: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each point's number of active constraints, stationarity and gap, for a history."""
    z = Point(model, problems.shortfalls(model), scaled_duals, sigma).z(problems.ridge)
    kept = problems.by_constraint(in_band(problems.by_row(z), band_at(sigma, problems.C)))
    reached = z.clamp_min(0) * kept
    multipliers = reached * sigma * problems.by_constraint(problems.weights)
    gap = ((reached - scaled_duals) * kept).abs().amax(1)
    return reached.count_nonzero(1), problems.stationarity(model, multipliers), gap
