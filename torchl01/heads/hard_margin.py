"""Setting up the default fit: the SVM of the rows that the label model separates clearly."""

import torch
from torch import Tensor

from torchl01.data.columns import ColumnStatistics
from torchl01.data.training_set import TrainingSet
from torchl01.heads.diagnostics import warn_if_mixed_units, warn_if_one_column_dwarfs
from torchl01.heads.records import FitOptions
from torchl01.heads.settings import HardMarginSettings
from torchl01.heads.trained_features import clearly_right
from torchl01.linalg.moments import distances, far_distance, moments
from torchl01.noise.analysis import LabelAnalysis
from torchl01.noise.clear_rows import clear_rows, without_repeats
from torchl01.noise.kernel_residual import residual_scores
from torchl01.solver import conversion
from torchl01.solver.admm import AdmmRun
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.phases import fixed_rows
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result, Status


def begin_hard_margin(
    options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap
) -> AdmmRun | None:
    """Choose the rows and begin their SVM. Returns None unless two classes have clear rows."""
    data, label_model, settings = (
        analysis.data,
        analysis.corrected_model,
        options.settings.hard_margin,
    )
    if isinstance(feature_map, LinearMap) and label_model.clipped.evened:
        warn_if_mixed_units(ColumnStatistics(feature_map.rows, data.labels, len(data.present)))
        warn_if_one_column_dwarfs(
            feature_map.rows, len(data.present), options.settings.solver.linear
        )

    linear, counted = feature_map.kernel is None, analysis.distinct.counted_once(data)
    extra_scores = None if linear else residual_scores(label_model, feature_map, counted)
    clear = clear_rows(label_model, data, extra_scores)
    if clear is None:
        return None
    kept = clear.mask if linear else clear.mask & ~_remote_rows(data, settings)
    if options.evidence is not None:
        kept = clearly_right(options, data, analysis.posterior, kept)
    # A copy's constraint would only tie with the first's, but under a ridge they share a weight.
    if options.ridge:
        data = counted
    elif analysis.distinct.rows is not None:
        kept = kept & torch.zeros_like(kept).index_fill_(0, analysis.distinct.rows, True)
    elif not linear:
        kept = without_repeats(kept, data)

    weight, bias = label_model.clipped.to_input_units(clear.coefficients, data.num_classes)
    model = feature_map.load(weight, bias) if linear else None
    squared_norm = float((weight if model is None else model[:, :-1]).square().sum())
    count = max(int(data.ranks.sum(kept.count_nonzero())), 1)
    C = settings.cost_in_row_shares * squared_norm / count / data.mean_weight
    problem = options.unit_scale_problem(data, feature_map, C=C)
    state, phase = fixed_rows.begin(problem, kept=kept, model=model, leads=clear.leads)
    max_iter = options.max_iter
    if max_iter is None and isinstance(feature_map, LinearMap) and feature_map.rows.lopsided:
        max_iter = settings.lopsided_iterations
    return AdmmRun(problem=problem, state=state, phase=phase, max_iter=max_iter)


def resume_hard_margin(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap, last: Result
) -> AdmmRun | None:
    """Begin with the rows that a fit of the same labels kept; None if they have moved too far."""
    if last.status != Status.CERTIFIED or options.ridge:
        return None
    problem = options.problem(data, feature_map, C=last.C, ridge=0.0)
    model = conversion.to_model(problem, last.weight, last.bias)
    kept = conversion.kept_rows_of(last, data)
    keys, multipliers = conversion.multipliers_of(problem, last)
    shortfalls = problem.shortfalls(model)
    # Kept rows may have moved into the margin, and support vectors out of it.
    moves = torch.cat([shortfalls[kept], -shortfalls[keys // problem.margin.width]])
    if not data.ranks.largest(moves) < 1 - options.settings.hard_margin.min_warm_margin:
        return None
    state, phase = fixed_rows.resume(
        problem, kept=kept, model=model, keys=keys, multipliers=multipliers
    )
    return AdmmRun(problem=problem, state=state, phase=phase, max_iter=options.max_iter)


def _remote_rows(data: TrainingSet, settings: HardMarginSettings) -> Tensor:
    """Mark the rows so far out that rounding decides their kernel values, and so their margins."""
    mean, scale, far = moments(data.x)
    if not (far and scale):
        return torch.zeros_like(data.labels, dtype=torch.bool)
    lengths = distances(data.x, mean, scale)
    return lengths > settings.remote_factor * far_distance(lengths)
