"""Every kind of fit, top down. Each takes checked rows, and returns a record for the head."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchl01.data.columns import ColumnStatistics
from torchl01.data.scaling import ScaledRows
from torchl01.data.training_set import TrainingSet, fingerprint_labels
from torchl01.heads.cost_search import MakeFeatureMap, score_costs
from torchl01.heads.diagnostics import warn_if_one_column_dwarfs
from torchl01.heads.hard_margin import begin_hard_margin, resume_hard_margin
from torchl01.heads.records import FitKind, FitOptions, FitRecord, Selection
from torchl01.heads.soft_margin import (
    SoftMarginSetup,
    begin_from,
    begin_soft_margin,
    choose_soft_margin,
    refit_soft_margin,
    start_of,
    weigh_rows,
)
from torchl01.heads.trained_features import (
    begin_with_wide_margin,
    solve_soft_margin,
    trial_ridge,
    with_doubts_cheaper,
)
from torchl01.heads.trusted import TrustedRows, correct_by_trusted_rows
from torchl01.noise.analysis import LabelAnalysis, analyse_labels
from torchl01.noise.copies import find_copies
from torchl01.noise.distinct import distinct_rows
from torchl01.noise.features import clip_rows
from torchl01.noise.quality import LabelQuality, label_quality_of, noise_matrix_of
from torchl01.solver import conversion, paper
from torchl01.solver.admm import AdmmRun
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result, Status


def run_fit(
    options: FitOptions,
    data: TrainingSet,
    make_feature_map: MakeFeatureMap,
    *,
    trusted: TrustedRows | None = None,
    previous: FitRecord | None = None,
    start: tuple[Tensor, Tensor] | None = None,
    progress: bool | None = None,
) -> FitRecord:
    """Make the kind of fit that the options name.

    Args:
        options: The head's arguments.
        data: The training rows.
        make_feature_map: Builds the feature map.
        trusted: Other rows whose labels are known to be right, for a fit that searches.
        previous: For a warm start of a fit that chooses its rows, the head's last fit.
        start: For a warm start of a linear head, a weight and a bias shaped as a `Result`'s.
        progress: Whether to show a bar.
    """
    if options.interim:
        options = replace(options, tol=max(options.tol, options.settings.trained.rough_tol))
    record = None
    if start is not None and trusted is None and _evidence_suffices(options):
        record = refit_by_evidence(options, data, previous, start, progress)
    if record is None:
        if options.evidence is not None:
            previous = None  # As a backbone learns, the labels must be judged again.
        record = _fit_by_kind(
            options,
            data,
            make_feature_map,
            trusted=trusted,
            previous=previous,
            start=start,
            progress=progress,
        )

    if options.interim and record.result.status == Status.CERTIFIED:  # To the rough tolerance only.
        record = replace(record, result=replace(record.result, status=Status.EARLY_STOPPED))
    if options.evidence is not None:
        layer_noise = noise_matrix_of(options.evidence.layer.posterior, data)
        record = replace(record, layer_noise=layer_noise)
    return record


def _fit_by_kind(
    options: FitOptions,
    data: TrainingSet,
    make_feature_map: MakeFeatureMap,
    *,
    trusted: TrustedRows | None,
    previous: FitRecord | None,
    start: tuple[Tensor, Tensor] | None,
    progress: bool | None,
) -> FitRecord:
    match options.kind:
        case FitKind.DEFAULT:
            return fit_default(options, data, make_feature_map(data), previous, progress)
        case FitKind.TUNED:
            return fit_tuned(options, data, make_feature_map(data), trusted, previous, progress)
        case FitKind.GIVEN_COST:
            return fit_given_cost(options, data, make_feature_map(data), start, progress)
        case FitKind.COST_SEARCH:
            return fit_cost_search(options, data, make_feature_map, trusted, progress)
        case FitKind.PAPER:
            return fit_paper(options, data, make_feature_map(data))


def _evidence_suffices(options: FitOptions) -> bool:
    """Whether a warm start may take `refit_by_evidence` in the place of its own kind of fit."""
    if options.evidence is None or options.kind not in (FitKind.DEFAULT, FitKind.TUNED):
        return False
    return options.interim or (options.kind is FitKind.TUNED and options.ridge != 0)


def fit_default(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    previous: FitRecord | None,
    progress: bool | None,
) -> FitRecord:
    """Solve the hard-margin SVM of the rows whose labels the label model clearly agrees with."""
    if previous is not None and _chose_among_these_rows(previous, data):
        run = resume_hard_margin(options, data, feature_map, previous.result)
        if run is not None:
            return replace(previous, result=run.run(progress))

    analysis = analyse_labels(feature_map, data, settings=options.settings.noise)
    analysis = analysis.with_evidence(options.evidence)
    label_quality = analysis.quality(with_opinion=options.before_training)
    record = partial(record_of_chosen_rows, data=data, label_quality=label_quality)
    run = begin_hard_margin(options, analysis, feature_map)
    if run is None:
        return record(constant_fit(options, analysis, feature_map))
    del analysis  # It holds a score for each row and class.
    return record(run.run(progress))


def fit_tuned(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    trusted: TrustedRows | None,
    previous: FitRecord | None,
    progress: bool | None,
) -> FitRecord:
    """Solve the SVM with a ridge, on rows that the label model chooses and weighs."""
    if previous is not None and trusted is None and _chose_among_these_rows(previous, data):
        refitted = refit_soft_margin(options, data, feature_map, previous.result)
        if refitted is not None:
            return replace(previous, result=refitted)

    # One ridge cannot suit columns in very different units, so those are evened out first. This
    # changes the SVM's own features. The label model evens out milder cases only for itself.
    column_scale = None
    if isinstance(feature_map, LinearMap):
        column_scale = ColumnStatistics(
            feature_map.rows, data.labels, len(data.present)
        ).evening_scale()
    if column_scale is not None:
        data = replace(data, x=data.x * column_scale)
        feature_map = LinearMap(data.x, data.ranks)
        if trusted is not None:
            trusted = trusted._replace(x=trusted.x * column_scale)

    plan = replace(options.settings.tuned.plan, costs=options.costs, folds=options.folds)
    analysis = analyse_labels(feature_map, data, plan=plan, settings=options.settings.noise)
    analysis = analysis.with_evidence(options.evidence)
    if isinstance(feature_map, LinearMap) and analysis.clipped.evened:
        warn_if_one_column_dwarfs(
            feature_map.rows, len(data.present), options.settings.solver.linear
        )
    if trusted is not None:
        analysis = correct_by_trusted_rows(options, analysis, feature_map, trusted)

    run, ridge = None, options.ridge or 0.0
    if options.ridge == 0:
        run = begin_hard_margin(options, analysis, feature_map)
    elif (setup := choose_soft_margin(options, analysis, feature_map)) is not None:
        if options.evidence is None or options.ridge:
            run = begin_soft_margin(options, analysis, feature_map, setup)
        else:
            model = start_of(options, analysis, feature_map, setup.kept)
            run, setup = begin_with_wide_margin(options, data, feature_map, setup, model)
        ridge = setup.ridge / feature_map.scale**2

    label_model = analysis.logits.label_model
    selection = Selection(
        C=label_model.C,
        steps=None,
        scores={(C, None): math.exp(score) for C, score in label_model.scores.items()},
        ridge=ridge,
    )
    label_quality = analysis.quality(with_opinion=options.before_training)
    if run is None:
        result = constant_fit(options, analysis, feature_map)
    else:
        del analysis, label_model  # They hold a score for each row and class.
        result = (
            run.run(progress) if options.ridge == 0 else solve_soft_margin(options, run, progress)
        )
    if column_scale is not None:
        column_scale = column_scale.to(result.weight)
        result = replace(result, weight=result.weight * column_scale, column_scale=column_scale)
    record = record_of_chosen_rows(result, data=data, label_quality=label_quality)
    return replace(record, selection=selection)


def refit_by_evidence(
    options: FitOptions,
    data: TrainingSet,
    previous: FitRecord | None,
    start: tuple[Tensor, Tensor],
    progress: bool | None,
) -> FitRecord | None:
    """Solve a linear SVM with a ridge from the last fit, on rows that a training run chooses.

    It needs no label model, and so counts copies and far rows as the loss does: one by one. For a
    hard margin it is a point on the way, so only an interim fit.
    Returns None if the run leaves only one class.
    """
    assert options.evidence is not None
    feature_map, posterior = LinearMap(data.x, data.ranks), options.evidence.posterior(data)
    rows = weigh_rows(options, data, posterior, distinct=distinct_rows(data, None), outliers=None)
    if rows is None:
        return None
    units = feature_map.scale**2
    setup = SoftMarginSetup(
        kept=rows.kept, weights=rows.weights, ridge=(options.ridge or 0) * units
    )
    model = conversion.to_model(options.problem(data, feature_map, C=1.0, ridge=0.0), *start)
    if options.ridge or options.interim:
        setup = setup._replace(ridge=setup.ridge or trial_ridge(options, data, feature_map))
        run = begin_from(model, options, data, feature_map, setup)
    else:
        run, setup = begin_with_wide_margin(options, data, feature_map, setup, model)
    quality = label_quality_of(posterior, data, options.evidence.layer.expected_error, None)
    result = solve_soft_margin(options, run, progress)
    record = record_of_chosen_rows(result, data=data, label_quality=quality)
    if options.kind is not FitKind.TUNED:
        return record
    searched = None if previous is None else previous.selection
    searched = searched or Selection(C=math.nan, steps=None, scores={})
    return replace(record, selection=replace(searched, ridge=setup.ridge / units))


def fit_given_cost(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    start: tuple[Tensor, Tensor] | None,
    progress: bool | None,
) -> FitRecord:
    """Minimise the 0/1 objective at the user's C. No label model takes part."""
    assert options.C is not None
    label_quality = None
    if (evidence := options.evidence) is not None:
        posterior = evidence.posterior(data)
        label_quality = label_quality_of(posterior, data, evidence.layer.expected_error, None)
        data = with_doubts_cheaper(options, data, posterior)
    problem = options.unit_scale_problem(data, feature_map, C=options.C)
    result = AdmmRun.begin(problem, options.max_iter, start).run(progress)
    return FitRecord(result=result, label_quality=label_quality)


def fit_cost_search(
    options: FitOptions,
    data: TrainingSet,
    make_feature_map: MakeFeatureMap,
    trusted: TrustedRows | None,
    progress: bool | None,
) -> FitRecord:
    """Minimise the objective at the listed C that is most accurate on held-out or trusted rows.

    It is for the kernel heads, whose rows are in one process.
    """
    clipped = clip_rows(ScaledRows(data.x, data.ranks), data.labels, len(data.present))
    distinct = distinct_rows(data, find_copies(clipped, data.labels, options.settings.noise))
    counted = distinct.counted_once(data)
    searched = distinct.data if trusted is None else counted
    accuracies = score_costs(options, searched, make_feature_map, trusted, progress)
    best = max(accuracies, key=lambda C: accuracies[C])
    selection = Selection(
        C=best,
        steps=None,
        scores={(C, None): accuracy for C, accuracy in accuracies.items()},
        ridge=options.ridge or 0.0,
    )

    feature_map = make_feature_map(counted)
    # Outside a training run the label model only gives the head its probabilities.
    analysis = analyse_labels(feature_map, data, settings=options.settings.noise)
    analysis = analysis.with_evidence(options.evidence)
    label_quality = analysis.quality(with_opinion=options.before_training)
    if options.evidence is not None:
        counted = with_doubts_cheaper(options, counted, analysis.posterior)
    del analysis  # It holds a score for each row and class.
    problem = options.unit_scale_problem(counted, feature_map, C=best)
    result = AdmmRun.begin(problem, options.max_iter).run(progress)
    return FitRecord(result=result, selection=selection, label_quality=label_quality)


def fit_paper(options: FitOptions, data: TrainingSet, feature_map: FeatureMap) -> FitRecord:
    """Run a paper's algorithm as printed, on the features in their own units."""
    assert options.sigma is not None
    problem = options.problem(data, feature_map, C=options.C or 1.0, ridge=0.0)
    return FitRecord(result=paper.solve(problem, options.sigma, options.max_iter))


def constant_fit(options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap) -> Result:
    """Return the result for rows in which the label model can separate no two classes."""
    C = analysis.logits.label_model.C / feature_map.scale**2
    return conversion.constant_result(
        options.problem(analysis.data, feature_map, C=C, ridge=0.0), []
    )


def record_of_chosen_rows(
    result: Result, *, data: TrainingSet, label_quality: LabelQuality
) -> FitRecord:
    """Return the record of a fit whose rows the label model chose."""
    return FitRecord(
        result=result,
        label_quality=label_quality,
        chose_rows=True,
        labels_fingerprint=fingerprint_labels(data),
    )


def _chose_among_these_rows(previous: FitRecord, data: TrainingSet) -> bool:
    """Whether a fit chose its rows among these same labels and weights, on every rank."""
    same = previous.labels_fingerprint is not None and previous.labels_fingerprint.matches(
        fingerprint_labels(data)
    )
    return all(data.ranks.all_gather(same))
