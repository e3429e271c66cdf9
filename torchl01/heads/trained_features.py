"""What a fit does differently on features that were trained on its labels.

Such features set their own rows far apart, and new rows less. Held-out rows are then as easy as the
others, and ask for a margin that is far too hard.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.heads.records import FitOptions
from torchl01.heads.soft_margin import SoftMarginSetup, begin_from, typical_weight
from torchl01.linalg.products import scatter_sum
from torchl01.noise.posterior import Posterior
from torchl01.solver.admm import AdmmRun
from torchl01.solver.phases.fixed_rows import RoughSteps
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result


def trial_ridge(options: FitOptions, data: TrainingSet, feature_map: FeatureMap) -> float:
    """Return the ridge to try first, in the input's units."""
    class_rows = data.ranks.count(len(data.labels), data.labels.device) / len(data.present)
    ridge = options.settings.trained.trial_ridge_per_row * class_rows * feature_map.scale**2
    # With two classes, one weight vector stands for two.
    return ridge * typical_weight(data) / (2 if data.num_classes == 2 else 1)


def solve_soft_margin(options: FitOptions, run: AdmmRun, progress: bool | None) -> Result:
    """Run an SVM with a ridge to its end, or for an interim fit just a few steps of the way."""
    if not options.interim:
        return run.run(progress)
    _take_rough_steps(run, options.settings.trained.interim_iterations)
    return run.result()


def _take_rough_steps(run: AdmmRun, iterations: int) -> None:
    run.phase = RoughSteps()
    for _ in range(iterations):
        run.step()


def begin_with_wide_margin(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    setup: SoftMarginSetup,
    start: Tensor | None,
) -> tuple[AdmmRun, SoftMarginSetup]:
    """Begin the SVM at a ridge that leaves its rows well inside the margin, and is no lower.

    A rough trial from the model `start` measures their shortfall. Each class counts the same in
    that, since a large ridge falls hardest on the rare ones.
    """
    settings = options.settings.trained
    tried = setup._replace(ridge=trial_ridge(options, data, feature_map))
    trial = begin_from(start, options, data, feature_map, tried)
    _take_rough_steps(trial, settings.trial_iterations)
    shortfalls = trial.problem.shortfalls(trial.state.model).clamp_min(0)
    means = _class_means(shortfalls, setup.kept, data)
    shortfall = max(float(data.ranks.from_first(means.nanmean())), 1e-6)
    change = (settings.mean_shortfall / shortfall) ** (1 / settings.shortfall_exponent)
    change = min(max(change, 1 / settings.max_ridge_change), settings.max_ridge_change)
    setup = setup._replace(ridge=max(change * tried.ridge, setup.ridge))
    return begin_from(trial.state.model, options, data, feature_map, setup), setup


def clearly_right(
    options: FitOptions, data: TrainingSet, posterior: Posterior, rows: Tensor
) -> Tensor:
    """Narrow a mask to the rows that the run's judges together find well inside their class.

    A class that would lose all its rows keeps them.
    """
    assert options.evidence is not None
    leads = posterior.lead.minimum(options.evidence.layer.posterior.lead)
    believed = posterior.log_prob_correct.exp() > options.settings.tuned.min_prob_correct
    right = rows & believed & (leads > 0)
    means = _class_means(leads, right, data)[data.labels]
    clear = right & (leads >= options.settings.trained.clear_share * means)
    return clear.where(means.isfinite(), rows)


def with_doubts_cheaper(
    options: FitOptions, data: TrainingSet, posterior: Posterior
) -> TrainingSet:
    """Multiply the cost of giving up each row by the probability that its label is right."""
    shares = posterior.log_prob_correct.exp().double()
    shares = shares.clamp_min(options.settings.trained.min_cost_share)
    return replace(data, weights=shares if data.weights is None else shares * data.weights)


def _class_means(values: Tensor, rows: Tensor, data: TrainingSet) -> Tensor:
    """Return each class's mean over the rows in a mask, on all ranks; NaN if it has none."""
    sums = torch.stack([values * rows, rows.to(values)], 1)
    totals, counts = data.ranks.sum(scatter_sum(data.labels, sums, len(data.present))).T
    return totals / counts
