"""The start: a few convex steps, with no multipliers and a band that holds every row."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.solver.equations import sigma_for
from torchl01.solver.methods.base import StepRules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Phase
from torchl01.solver.phases.path import Path
from torchl01.solver.phases.restarts import Restarts, suits_restarts
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import grow_sample, opening_sample_size, rows_per_class, sample
from torchl01.solver.scan import Scan
from torchl01.solver.state import State


@dataclass(kw_only=True)
class Start(Phase):
    """Takes a few steps at the opening σ, without updating any multiplier."""

    name = "start"
    then: Phase
    """The phase that follows, whose rules apply already."""
    steps_left: int

    def rules(self, problem: Problem, state: State) -> StepRules:
        return self.then.rules(problem, state)

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> Phase:
        grow_sample(problem, state, scanned.size)
        self.steps_left -= 1
        return self if self.steps_left > 0 else self.then


def begin(problem: Problem, model: Tensor | None = None) -> tuple[State, Phase]:
    """Begin to minimise the objective: from `model` if that still serves, or else from scratch."""
    settings = problem.settings.start
    rivals = min(problem.classes - 1, problem.settings.path.max_rivals)
    band = settings.opening_band(rivals)
    warm_band = max(settings.warm_band_share * band, settings.min_warm_band)
    if model is not None:
        model = _rescaled_if_good(problem, model, warm_band)
    if model is not None:
        band, rivals = warm_band, 1
        phase = Start(then=Path(growth=settings.warm_growth), steps_left=settings.warm_steps)
    elif suits_restarts(problem):
        sigma = sigma_for(band, problem.C)
        return State.without_multipliers(model=problem.zero_model(), sigma=sigma), Restarts()
    else:
        model = cold_model(problem)
        path = problem.settings.path
        growth = path.small_growth if problem.work <= path.small_work else path.growth
        phase = Start(then=Path(growth=growth), steps_left=settings.cold_steps)
    state = State.without_multipliers(
        model=model,
        sigma=sigma_for(band, problem.C),
        sample_per_class=opening_sample_size(problem, rivals),
    )
    return state, phase


def cold_model(problem: Problem) -> Tensor:
    """Return 0, or the nearest-mean classifier if a row has more rivals than it may bring.

    At w = 0 a row's rivals all tie, so that none of them would be its worst.
    """
    if problem.classes > problem.settings.path.max_rivals + 1:
        return _nearest_mean(problem)
    return problem.zero_model()


def _nearest_mean(problem: Problem) -> Tensor:
    """Return the model that gives each row the class of the nearest mean."""
    model = problem.feature_map.class_means(problem.labels, problem.class_sizes, problem.settings)
    norms = torch.stack([problem.feature_map.inner(row, row) for row in model.split(1)])
    model[:, -1] = -norms / 2
    model = model[1:] - model[:1] if problem.margin.width == 1 else model - model.mean(0)
    return model / (2 * norms.mean() + 1e-3)


def _rescaled_if_good(problem: Problem, model: Tensor, band: float) -> Tensor | None:
    """Return `model` at its best scale for this band, or None if the nearest mean beats it.

    From a model that the features have left behind, a narrow band would give up good rows for good.
    """
    settings, ranks = problem.settings.start, problem.ranks
    squared_norm = problem.squared_norm(model)
    if not 0 < squared_norm < 1e30:
        return None
    rows, weights = sample(problem, rows_per_class(problem, settings.trial_rows))
    labels = problem.labels[rows]

    def shortfalls_of(model: Tensor) -> Tensor:
        return problem.margin.shortfall(problem.feature_map.scores(model, rows), labels).double()

    def hits_by_class(shortfalls: Tensor) -> Tensor:
        return ranks.sum(scatter_sum(labels, (shortfalls.amax(1) < 1).long(), problem.classes))

    shortfalls = shortfalls_of(model)
    hits = hits_by_class(shortfalls)
    baseline = hits_by_class(shortfalls_of(_nearest_mean(problem)))
    behind = hits < settings.min_class_hit_share * baseline - settings.chance_hits
    if hits.sum() < settings.min_hit_share * baseline.sum() or behind.any():
        return None

    def smoothed_objective(scale: float) -> float:
        costs = (1 - scale * (1 - shortfalls)).clamp_min(0).square().sum(1) / band**2
        total = float(ranks.sum(weights @ costs.clamp_max(1)))
        return scale**2 * squared_norm / 2 + problem.C * total

    return model * min((2 ** (step / 2) for step in range(-10, 5)), key=smoothed_objective)
