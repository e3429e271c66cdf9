"""A head's fit, an iteration at a time. It is all that the optimizer knows of the solver."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch

from torchl01 import compat
from torchl01.data.fingerprint import Fingerprint
from torchl01.data.moving import moved_to
from torchl01.data.training_set import TrainingSet, fingerprint_labels
from torchl01.heads.fit import begin_fit
from torchl01.heads.linear import L01SVMHead
from torchl01.heads.records import FitOptions, FitRecord, Selection
from torchl01.linalg.precision import full_precision
from torchl01.noise.judgement import Judgement
from torchl01.solver import checkpoint
from torchl01.solver.checkpoint import Saved
from torchl01.solver.columns import Columns
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result
from torchl01.solver.single import AdmmRun


class Step(NamedTuple):
    result: Result
    done: bool
    progress: Saved
    """What the next step goes on from: tensors and plain values."""


def can_step(head: object) -> bool:
    """Whether this is a linear head whose fit is one run of the ADMM."""
    return isinstance(head, L01SVMHead) and head.fit_options().sigma is None


def step(
    head: L01SVMHead, features: Any, labels: Any, sample_weight: Any, progress: Saved | None
) -> Step | None:
    """Advance the fit by an iteration, and write its point to the head.

    A fit that has ended gives None, once the rows have been checked.
    """
    options = head.fit_options()
    with full_precision():
        given = data = head.training_set(features, labels, sample_weight)
        # Earlier formats fitted the columns as they were given.
        as_given = progress is not None and progress["columns_as_given"]
        feature_map: FeatureMap
        if as_given:
            columns, feature_map = Columns(), LinearMap(data.x, data.ranks)
        else:
            columns, data, feature_map = head.prepare(data)
        rows = _fingerprint(data, feature_map)
        if progress is not None and not _same_rows(progress["rows"], rows, data, feature_map):
            raise ValueError(
                "step needs the same rows every time, in the same order and with the same "
                "weights, not mini-batches or new features: call reset() to begin a fit on others"
            )
        if progress is not None and progress["fit"] is None:
            return None

        if progress is None:
            begun = begin_fit(options, data, feature_map)
            begun.run.iterate()
            run, record = begun.run, begun.record(begun.run.result(), options, data)
        else:
            run = _resume(options, data, feature_map, progress)
            run.iterate()
            record = _record(run.result(), data, progress)
        progress = {"rows": asdict(rows), "columns_as_given": as_given, "fit": None}
        if not run.done:
            progress |= _save(run, record)
        head.store(replace(record, result=columns.restore(record.result)), given)
    assert head.result is not None
    return Step(result=head.result, done=run.done, progress=progress)


def _save(run: AdmmRun, record: FitRecord) -> Saved:
    problem = run.problem
    return {
        "weights": problem.data.weights,
        "C": problem.input_C,
        "ridge": problem.input_ridge,
        "costs": problem.input_costs,
        "selection": record.selection and asdict(record.selection),
        "judgement": record.judgement and asdict(record.judgement),
        "fit": checkpoint.save(run),
    }


def _resume(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap, progress: Saved
) -> AdmmRun:
    """Earlier formats saved no ridge and no weights where those were the head's and the user's."""
    weights, costs = moved_to((progress["weights"], progress["costs"]), data.x.device)
    ridge = progress["ridge"]
    if ridge is None:
        ridge = (options.ridge or 0.0) * feature_map.scale**2
    data = data if weights is None else replace(data, weights=weights)
    problem = options.problem(data, feature_map, C=progress["C"], ridge=ridge, costs=costs)
    return checkpoint.restore(progress["fit"], problem, options.max_iter)


def _record(result: Result, data: TrainingSet, progress: Saved) -> FitRecord:
    if progress["judgement"] is None:
        return FitRecord(result=result)
    return FitRecord(
        result=result,
        selection=progress["selection"]
        and Selection(**compat.upgrade_selection(progress["selection"])),
        judgement=moved_to(Judgement(**progress["judgement"]), data.device),
        chose_rows=True,
        labels_fingerprint=fingerprint_labels(data),
    )


def _fingerprint(data: TrainingSet, feature_map: FeatureMap) -> Fingerprint:
    """Return a fingerprint that changes with any row's features, label, weight or place.

    The features enter by their scores along one direction, in which no offset hides a change.
    """
    direction = torch.arange(
        1, data.x.shape[1] + 2, dtype=torch.float64, device=data.x.device
    ).sin()
    along = (
        feature_map.scores(direction[None, None], slice(None), exact=True)[0, :, 0] - direction[-1]
    )
    weights = torch.ones_like(along) if data.weights is None else data.weights
    return Fingerprint.of([along, data.labels, weights, along.new_full((1,), feature_map.scale)])


def _same_rows(saved: Any, rows: Fingerprint, data: TrainingSet, feature_map: FeatureMap) -> bool:
    """Compare to within rounding, so that a fit resumes on features from another device."""
    if not isinstance(saved, dict):
        return compat.matches_old_row_summary(saved, data, feature_map.scale)
    return Fingerprint(**saved).matches(rows, exactly=False)
