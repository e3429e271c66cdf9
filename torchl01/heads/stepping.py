"""A head's fit, an iteration at a time. It is all that the optimizer knows of the solver."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchl01 import compat
from torchl01.data.fingerprint import Fingerprint
from torchl01.data.training_set import TrainingSet
from torchl01.heads.fit import constant_fit, record_of_chosen_rows
from torchl01.heads.hard_margin import begin_hard_margin
from torchl01.heads.linear import L01SVMHead
from torchl01.heads.records import FitKind, FitOptions, FitRecord
from torchl01.linalg.precision import full_precision
from torchl01.noise.analysis import analyse_labels
from torchl01.noise.quality import LabelQuality
from torchl01.solver import checkpoint
from torchl01.solver.admm import AdmmRun
from torchl01.solver.checkpoint import Saved
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result


class Step(NamedTuple):
    result: Result
    done: bool
    progress: Saved
    """What the next step goes on from: tensors and plain values."""


def can_step(head: object) -> bool:
    """Whether this is a linear head whose fit is one run of the ADMM."""
    return isinstance(head, L01SVMHead) and head.fit_kind in (FitKind.DEFAULT, FitKind.GIVEN_COST)


def step(
    head: L01SVMHead, features: Any, labels: Any, sample_weight: Any, progress: Saved | None
) -> Step | None:
    """Advance the fit by an iteration, and write its point to the head.

    A fit that has ended gives None, once the rows have been checked.
    """
    options = head.fit_options()
    with full_precision():
        data = head.training_set(features, labels, sample_weight)
        feature_map = head.feature_map(data)
        rows = _fingerprint(data, feature_map)
        if progress is None:
            run, quality = _begin(options, data, feature_map)
        elif not _same_rows(progress["rows"], rows, data, feature_map):
            raise ValueError(
                "step needs the same rows every time, in the same order and with the same "
                "weights, not mini-batches or new features: call reset() to begin a fit on others"
            )
        elif progress["fit"] is None:
            return None
        else:
            run, quality = _resume(options, data, feature_map, progress)

        progress = {"rows": asdict(rows), "fit": None}
        if isinstance(run, Result):
            result = run
        else:
            run.step()
            if not run.done:
                progress |= _save(run, quality, data)
            result = run.result()
        if quality is None:
            head.store(FitRecord(result=result), data)
        else:
            head.store(record_of_chosen_rows(result, data=data, label_quality=quality), data)
    return Step(result=head.result or result, done=progress["fit"] is None, progress=progress)


def _begin(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap
) -> tuple[AdmmRun | Result, LabelQuality | None]:
    """Begin as `fit_given_cost` or `fit_default` does. A constant fit is over at once."""
    if options.C is not None:
        problem = options.unit_scale_problem(data, feature_map, C=options.C)
        return AdmmRun.begin(problem, options.max_iter), None
    analysis = analyse_labels(feature_map, data, settings=options.settings.noise)
    run = begin_hard_margin(options, analysis, feature_map)
    return run or constant_fit(options, analysis, feature_map), analysis.quality()


def _save(run: AdmmRun, quality: LabelQuality | None, data: TrainingSet) -> Saved:
    weights = run.problem.data.weights
    return {
        "weights": None if weights is data.weights else weights,
        "C": run.problem.input_C,
        "label_quality": None if quality is None else asdict(quality),
        "fit": checkpoint.save(run),
    }


def _resume(
    options: FitOptions, data: TrainingSet, feature_map: FeatureMap, progress: Saved
) -> tuple[AdmmRun, LabelQuality | None]:
    if progress["weights"] is not None:
        data = replace(data, weights=progress["weights"].to(data.x.device))
    ridge = (options.ridge or 0.0) * feature_map.scale**2
    problem = options.problem(data, feature_map, C=progress["C"], ridge=ridge)
    quality = None
    if (saved := progress["label_quality"]) is not None:
        quality = LabelQuality(**tree_map_only(Tensor, lambda each: each.to(data.device), saved))
    return checkpoint.restore(progress["fit"], problem, options.max_iter), quality


def _fingerprint(data: TrainingSet, feature_map: FeatureMap) -> Fingerprint:
    """Return a fingerprint that changes with any row's features, label, weight or place.

    The features enter by their scores along one direction, in which no offset hides a change.
    """
    direction = torch.arange(
        1, data.x.shape[1] + 2, dtype=torch.float64, device=data.x.device
    ).sin()
    along = feature_map.scores(direction[None], slice(None), exact=True)[:, 0] - direction[-1]
    weights = torch.ones_like(along) if data.weights is None else data.weights
    return Fingerprint.of([along, data.labels, weights, along.new_full((1,), feature_map.scale)])


def _same_rows(saved: Any, rows: Fingerprint, data: TrainingSet, feature_map: FeatureMap) -> bool:
    """Compare to within rounding, so that a fit resumes on features from another device."""
    if not isinstance(saved, dict):
        return compat.matches_old_row_summary(saved, data, feature_map.scale)
    return Fingerprint(**saved).matches(rows, exactly=False)
