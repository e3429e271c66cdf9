"""Setting up the tuned fit: the SVM with a ridge, on the rows whose labels are probably right.

The label model sets three things and no more: which rows are kept, each one's weight, and the
ridge. The ADMM then solves for w and b from the features and the given labels.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.heads.records import FitOptions
from torchl01.linalg.products import scatter_sum
from torchl01.noise.analysis import LabelAnalysis
from torchl01.noise.clear_rows import far_outliers
from torchl01.noise.distinct import DistinctRows
from torchl01.noise.posterior import Posterior
from torchl01.solver import conversion
from torchl01.solver.admm import AdmmRun
from torchl01.solver.phases import fixed_rows
from torchl01.solver.phases.start import cold_model
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result, Status


class WeighedRows(NamedTuple):
    """The first two fields of a `SoftMarginSetup`."""

    kept: Tensor
    weights: Tensor
    class_rows: Tensor
    """(classes,): the expected number of right labels, in rows of mean weight."""


class SoftMarginSetup(NamedTuple):
    """All that the SVM takes from the label model."""

    kept: Tensor
    """A mask of the rows."""
    weights: Tensor
    """(rows,) float64. They divide a kept row's ridge, and multiply another row's cost."""
    ridge: float
    """In the input's units."""


def weigh_rows(
    options: FitOptions,
    data: TrainingSet,
    posterior: Posterior,
    *,
    distinct: DistinctRows,
    outliers: Tensor | None,
) -> WeighedRows | None:
    """Choose the rows and their weights. Returns None if only one class is left.

        weight = sample weight · P(correct)² / (easy_shortfall + hinge) · class factor

    The square lets doubtful rows fade out well before they are given up.

    Under a ridge a row pulls in proportion to its shortfall, so a few hard rows would decide the
    fit. Dividing each row's weight by its out-of-sample hinge bounds its pull, as a softmax's
    is bounded. That is also why the softmax's C, chosen on held-out rows, carries over.
    """
    settings, prob_correct = options.settings.tuned, posterior.log_prob_correct.exp().double()
    kept = prob_correct > settings.min_prob_correct
    if outliers is not None:
        kept &= ~outliers

    # The user's weights, with each set of copies and each group counting once.
    sample_weights = distinct.counted_once(data).weights
    if sample_weights is None:
        sample_weights = torch.ones_like(prob_correct)
    sums = torch.stack([sample_weights * prob_correct, kept.double()], 1)
    correct_weight, kept_count = data.ranks.sum(scatter_sum(data.labels, sums, len(data.present))).T
    if int(kept_count.count_nonzero()) < 2:
        return None
    # A class that has lost rows to other labels gets its share back.
    mean_weight = distinct.data.mean_weight
    class_weights = (
        posterior.class_prior * correct_weight.sum() / correct_weight.clamp_min(mean_weight)
    )
    if options.evidence is not None and not data.class_weighted:
        relative_sizes = posterior.class_prior * len(data.present)
        class_weights /= relative_sizes**options.settings.trained.rarity_exponent
    trust = prob_correct.square() / (settings.easy_shortfall + posterior.hinge)
    weights = sample_weights * trust * class_weights[data.labels]
    weights = weights.where(kept, 1.0 if data.weights is None else data.weights)
    return WeighedRows(kept=kept, weights=weights, class_rows=correct_weight / mean_weight)


def choose_soft_margin(
    options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap
) -> SoftMarginSetup | None:
    """Choose the rows, their weights and the ridge. Returns None if only one class is left."""
    data, outliers = analysis.data, far_outliers(analysis.clipped, analysis.data)
    rows = weigh_rows(
        options, data, analysis.posterior, distinct=analysis.distinct, outliers=outliers
    )
    if rows is None:
        return None
    kept, weights = rows.kept, rows.weights
    if options.ridge:
        return SoftMarginSetup(
            kept=kept, weights=weights, ridge=options.ridge * feature_map.scale**2
        )
    # The length in the input's units that the label model sees as 1.
    unit = 1 / float(analysis.clipped.gain.median())
    if feature_map.kernel is not None:  # The label model saw the kernel at unit scale.
        unit *= feature_map.scale
    even_rows = len(rows.class_rows) * max(float(rows.class_rows.min()), 1)
    ridge = _ridge(options, analysis, kept, even_rows) * unit**2
    return SoftMarginSetup(
        kept=kept, weights=weights, ridge=ridge * typical_weight(analysis.distinct.data)
    )


def begin_soft_margin(
    options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap, setup: SoftMarginSetup
) -> AdmmRun:
    """Begin the SVM from the label model."""
    model = start_of(options, analysis, feature_map, setup.kept)
    return begin_from(model, options, analysis.data, feature_map, setup)


def start_of(
    options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap, kept: Tensor
) -> Tensor | None:
    """Return the label model as a start for a linear SVM, which only saves steps; else None."""
    # A folded label model has weights in directions that no row spans, which are slow to fade.
    if feature_map.kernel is not None or analysis.clipped.folding is not None:
        return None
    start = analysis.corrected_model.coefficients / _margin_in_logits(options, analysis, kept)
    return feature_map.load(*analysis.clipped.to_input_units(start, analysis.data.num_classes))


def begin_from(
    model: Tensor | None,
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    setup: SoftMarginSetup,
) -> AdmmRun:
    """Begin the SVM at a model, or cold."""
    problem = _problem(options, data, feature_map, setup)
    model = cold_model(problem) if model is None else model
    state, phase = fixed_rows.begin_soft(problem, kept=setup.kept, model=model)
    return AdmmRun(problem=problem, state=state, phase=phase, max_iter=options.max_iter)


def refit_soft_margin(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap, last: Result
) -> Result | None:
    """Solve with the rows and ridges of a linear fit of the same labels, if they still suit."""
    if (
        last.status != Status.CERTIFIED
        or not isinstance(last.ridge, Tensor)
        or last.column_scale is not None
    ):
        return None
    ridge = 1 / (2 * last.C)
    weights = data.select(ridge / last.ridge.to(data.x.device).double())
    setup = SoftMarginSetup(kept=conversion.kept_rows_of(last, data), weights=weights, ridge=ridge)
    model = conversion.to_model(_problem(options, data, feature_map, setup), last.weight, last.bias)
    result = begin_from(model, options, data, feature_map, setup).run()
    drift = (result.weight - last.weight.to(result.weight)).norm() / result.weight.norm()
    return result if drift < options.settings.tuned.max_drift else None


def _problem(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap, setup: SoftMarginSetup
) -> Problem:
    """Return the problem. With the rows fixed, C does not affect its solution.

    It is set to 1/2λ, the cost of a shortfall of 1.
    """
    weighted = replace(data, weights=setup.weights)
    return options.problem(weighted, feature_map, C=1 / (2 * setup.ridge), ridge=setup.ridge)


def typical_weight(data: TrainingSet) -> float:
    """Return Σ weight² / Σ weight. By the plain mean, a few heavy rows would get a hard margin."""
    if data.weights is None:
        return 1.0
    weights = data.weights / data.mean_weight
    squares, total = data.ranks.sum(torch.stack([weights @ weights, weights.sum()])).tolist()
    return data.mean_weight * squares / total


def _ridge(options: FitOptions, analysis: LabelAnalysis, kept: Tensor, even_rows: float) -> float:
    """Return the ridge that matches the label model's C, in that model's units.

    `even_rows` is the number of classes times the rows of the smallest.
    """
    label_model, settings = analysis.logits.label_model, options.settings
    # A softmax can be stretched after its fit. An SVM's scores must reach the margin by themselves,
    # or its intercepts favour the largest class.
    stretch = max(label_model.stretch / settings.noise.search.usual_stretch, 1)
    C = label_model.C * stretch * analysis.correction.cost_factor
    ridge = settings.noise.posterior.margin_logits / C
    # At the optimum ‖w‖² is about Σ shortfall / λ, and the smallest class bears its part of that.
    norm = float(label_model.coefficients[:, :-1].norm()) / _margin_in_logits(
        options, analysis, kept
    )
    if norm:
        ridge = max(ridge, settings.tuned.min_mean_shortfall * even_rows / norm**2)
    # With two classes, one weight vector stands for the label model's two.
    return ridge / 2 if analysis.data.num_classes == 2 else ridge


def _margin_in_logits(options: FitOptions, analysis: LabelAnalysis, kept: Tensor) -> float:
    """Return the lead that stands for a margin of 1.

    It is the larger of `margin_logits` and the `min_inside_share` quantile of the kept rows' leads.
    """
    leads = analysis.posterior.lead[kept]
    inside = int(options.settings.tuned.min_inside_share * len(leads))
    lowest = leads.topk(inside, largest=False, sorted=False).values
    lead = analysis.data.ranks.largest(lowest) / analysis.posterior.sharpening
    return max(lead, options.settings.noise.posterior.margin_logits)
