"""A fit, top down: judge the labels, weigh the rows, solve."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet, fingerprint_labels
from torchl01.heads.held_out import best_on_held_out_rows
from torchl01.heads.records import FitOptions, FitRecord, Selection
from torchl01.heads.trained_features import trial_ridge, with_wide_margin
from torchl01.heads.weighing import (
    MIN_COST_SHARE,
    Weighing,
    counted_once,
    in_small_classes,
    inferred_weighing,
    judged_weighing,
    plain_weighings,
    ridge_unit,
    start_from_label_model,
    weigh_rows,
)
from torchl01.noise.evidence import opinion_of
from torchl01.noise.inference import Inference, infer_classes
from torchl01.noise.judge import Judge
from torchl01.noise.judgement import Judgement
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.solver import conversion, paper
from torchl01.solver.columns import Columns
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result, Status
from torchl01.solver.single import AdmmRun

_ROUGH_TOL = 0.05
"""For an interim fit. A finer one would not show in accuracy."""
_MAX_DRIFT = 0.25
"""Of ‖w‖. If a refit on the same rows moves w further, their labels must be judged again."""

Prepare = Callable[[TrainingSet], tuple[Columns, TrainingSet, FeatureMap]]
"""Gives the columns that a head fits, the rows in those, and their feature map."""


class Begun(NamedTuple):
    """A problem that is ready to solve, and how it was chosen."""

    run: AdmmRun
    selection: Selection | None = None
    judgement: Judgement | None = None

    def record(self, result: Result, options: FitOptions, data: TrainingSet) -> FitRecord:
        """Return the record of a result of this problem, for the rows that it was made from."""
        record = FitRecord(result=result, selection=self.selection)
        if (judgement := self.judgement) is not None:
            record = replace(record, judgement=judgement.for_given_rows(data))
            if options.before_training:
                record = replace(record, opinion=opinion_of(judgement, data))
        if options.evidence is not None:
            record = replace(record, layer_noise=options.evidence.layer.for_given_rows(data).noise)
        if options.C is None:
            record = replace(record, chose_rows=True)
        if options.C is None and data.earlier_labels is None:
            record = replace(record, labels_fingerprint=fingerprint_labels(data))
        return record


def run_fit(
    options: FitOptions,
    data: TrainingSet,
    prepare: Prepare,
    *,
    previous: FitRecord | None = None,
    start: tuple[Tensor, Tensor] | None = None,
    progress: bool | None = None,
) -> FitRecord:
    """Fit checked rows, and return a record for the head.

    Args:
        options: The head's arguments.
        data: The training rows.
        prepare: Gives the head's view of them.
        previous: For a warm start, the head's last fit.
        start: For a warm start of a linear head, a weight and a bias shaped as a `Result`'s.
        progress: Whether to show a bar.
    """
    columns, data, feature_map = prepare(data)
    if options.sigma is not None:
        problem = options.problem(data, feature_map, C=options.C or 1.0, ridge=0.0)
        return FitRecord(result=paper.solve(problem, options.sigma, options.max_iter))
    if options.interim:
        options = replace(options, tol=max(options.tol, _ROUGH_TOL))
    model = None
    if start is not None:
        model = conversion.to_model(data, feature_map, columns.of_weight(start[0]), start[1])

    record = None
    if previous is not None and model is not None and options.C is None:
        record = _refit_last_problem(options, data, feature_map, previous, model)
    if record is None:
        begun = begin_fit(options, data, feature_map, warm=model)
        if options.interim and begun.run.problem.input_costs is not None and model is not None:
            begun.run.iterate()  # It starts near its solution, so one rough iteration will do.
            result = begun.run.result()
        else:
            result = begun.run.run(progress)
        record = begun.record(result, options, data)
        if record.selection and not record.selection.scores and previous and previous.selection:
            # Without a search of its own, a fit goes on showing the last one.
            searched = replace(
                record.selection, C=previous.selection.C, scores=previous.selection.scores
            )
            record = replace(record, selection=searched)

    result = columns.restore(record.result)
    if options.interim and result.status == Status.CERTIFIED:  # To the rough tolerance only.
        result = replace(result, status=Status.EARLY_STOPPED)
    return replace(record, result=result)


def begin_fit(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    *,
    warm: Tensor | None = None,
) -> Begun:
    """State the problem that the options ask for, and begin to solve it, perhaps from `warm`."""
    if options.C is not None:
        return _begin_with_equal_costs(options, data, feature_map, warm)
    evidence, model, outliers = options.evidence, warm, None
    if evidence is not None and warm is not None:
        # The run's evidence needs no label model. It counts copies as the loss does: one by one.
        judgement = evidence.judgement(data)
        weighing = weigh_rows(judgement, data, ridge=0.0, trained=True)
        selection = Selection(C=math.nan, scores={})
    else:
        seen = PreparedRows.of(feature_map, data)
        if data.earlier_labels is None:
            judge = Judge(seen, data, evidence=evidence, Cs=options.Cs, folds=options.folds)
            judgement, weighing = _choose_weighing(options, judge, _unit(judge, feature_map))
            data = counted_once(data, judgement)
        else:
            inference = infer_classes(seen, data, Cs=options.Cs, folds=options.folds)
            judge, judgement = inference.judge, inference.judgement_as_given()
            data, weighing = _weigh_inferred(inference, _unit(judge, feature_map))
        model, outliers = start_from_label_model(judge, feature_map), seen.outliers(data)
        selection = Selection(
            C=judge.model.C,
            scores={C: math.exp(score) for C, score in judge.model.scores.items()},
        )

    units = feature_map.scale**2
    if options.ridge:
        weighing = weighing._replace(ridge=options.ridge * units)
    elif evidence is not None and options.interim:
        weighing = weighing._replace(ridge=trial_ridge(data, feature_map))
    elif evidence is not None:
        weighing, model = with_wide_margin(options, data, feature_map, weighing, model)
    if options.ridge == 0 and not options.interim:
        problem = weighing.hard_problem(options, data, feature_map)
        # From a start the path's band is narrow at once, and rare classes can fall out of it. But
        # without one, the first steps would bend to any outlier.
        model = model if outliers is not None and data.ranks.sum(outliers.sum()) else None
    else:
        problem = weighing.problem(options, data, feature_map)
    selection = replace(selection, ridge=problem.input_ridge / units, fit=weighing.name)
    return Begun(AdmmRun.begin(problem, options.max_iter, model), selection, judgement)


def _unit(judge: Judge, feature_map: FeatureMap) -> float:
    """Return the ridge, in the input's units, that the label model's rows see as 1."""
    scale = 1 if judge.seen.linear else feature_map.scale
    return ridge_unit(judge.distinct.data, scale / float(judge.seen.clipped.gain.median()))


def _choose_weighing(options: FitOptions, judge: Judge, unit: float) -> tuple[Judgement, Weighing]:
    """Weigh the rows as the judge says, unless held-out rows prefer a plain fit or cannot tell."""
    data, judgement = judge.data, judge.judgement(judge.uncorrected)
    small = in_small_classes(data, judgement)
    plain = plain_weighings(judge.seen, data, small, unit)
    if data.ranks.sum(small.sum() - (~small).sum()) > 0:
        return judgement, plain[0]

    # Held-out labels reward learning their errors, so skew is corrected only after the check.
    if options.ridge is None and judge.evidence is None and not options.interim:
        judged = judged_weighing(judge, judgement, judge.uncorrected, unit)
        best = best_on_held_out_rows(judge, [judged, *plain], unit)
        if best is not judged:
            return judgement, best
    correction = judge.skew()
    if correction.offsets.any():
        judgement = judge.judgement(correction)
    return judgement, judged_weighing(judge, judgement, correction, unit)


def _weigh_inferred(inference: Inference, unit: float) -> tuple[TrainingSet, Weighing]:
    """Give each row its likeliest class, and weigh it by how likely that is."""
    data = inference.relabelled()
    judgement = inference.judgement(data)
    small = in_small_classes(data, judgement)
    if data.ranks.sum(small.sum() - (~small).sum()) > 0:
        weighing = plain_weighings(inference.seen, data, small, unit)[0]
    else:
        weighing = inferred_weighing(inference, data, judgement, unit)
    return counted_once(data, judgement), weighing


def _begin_with_equal_costs(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap, warm: Tensor | None
) -> Begun:
    """Begin the papers' problem. Only a training run's evidence makes doubted rows cheaper."""
    assert options.C is not None
    judgement, units = None, feature_map.scale**2
    if options.evidence is not None:
        judgement = options.evidence.judgement(data)
        shares = judgement.log_prob_correct.exp().double().clamp_min(MIN_COST_SHARE)
        data = replace(data, weights=data.row_weights * shares)
    ridge = (options.ridge or 0.0) * units
    problem = options.problem(data, feature_map, C=options.C / units, ridge=ridge)
    return Begun(AdmmRun.begin(problem, options.max_iter, warm), judgement=judgement)


def _refit_last_problem(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    previous: FitRecord,
    warm: Tensor,
) -> FitRecord | None:
    """Solve with the last fit's weights and costs, if the labels are the same and w moves little.

    As a backbone learns, its labels must be judged again.
    """
    last, fingerprint = previous.result, previous.labels_fingerprint
    same = fingerprint is not None and fingerprint.matches(fingerprint_labels(data))
    certified = last.status == Status.CERTIFIED and last.column_scale is None
    # A hard margin rests on so few rows that any change moves w too far.
    usable = certified and last.costs is not None and isinstance(last.ridge, Tensor)
    same = same and data.earlier_labels is None
    if options.evidence is not None or not all(data.ranks.all_gather(same and usable)):
        return None
    assert last.costs is not None and isinstance(last.ridge, Tensor)
    costs, ridge = data.select(last.costs.to(data.x.device)).double(), 1 / (2 * last.C)
    data = replace(data, weights=ridge / data.select(last.ridge.to(costs)))
    problem = options.problem(data, feature_map, C=last.C, ridge=ridge, costs=costs)
    run = AdmmRun.begin(problem, options.max_iter, warm)
    result = run.run()
    drift, size = problem.as_problems.squared_norm(torch.cat([run.model - warm, warm]))
    return replace(previous, result=result) if drift < _MAX_DRIFT**2 * size else None
