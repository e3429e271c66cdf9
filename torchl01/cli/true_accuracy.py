"""A model's accuracy by the labels of a spot check, which are true and were drawn at random."""

from typing import NamedTuple

import torch

from torchl01.audit.spot_check import wilson_interval
from torchl01.cli.accuracy import Score, folds_to_hold_out
from torchl01.cli.fitter import Fitter
from torchl01.cli.spot_checks import SpotCheck

_FOLDS = 3
"""With more, the fits would be more like the saved one, and a large set's would take too long."""


class TrueAccuracy(NamedTuple):
    accuracy: float
    low: float
    high: float
    sample: Score
    """Of the spot check's rows."""


def true_accuracy(
    fitter: Fitter, check: SpotCheck, *, features_saw_labels: bool = False
) -> TrueAccuracy | None:
    """Score each checked row by a fit that did not have it.

    Rows that earlier rounds had checked could not be drawn, and are harder or easier than the rest.
    So they are scored too, and count by their share; unless the backbone was trained on them.
    Returns None if no sampled row has one of the model's classes.
    """
    rows, known = fitter.rows, set(fitter.classes)
    sample = sorted(row for row in check.sample if rows.labels[row] in known)
    earlier = [] if features_saw_labels else check.checked_before
    if not sample:
        return None
    score = _unseen_score(fitter, sorted({*sample, *earlier}))
    drawn = torch.isin(torch.tensor(score.rows), torch.tensor(sample))
    on_sample = Score(sample, score.given[drawn], score.predicted[drawn])

    size, earlier_hits = len(check.population), int(score.hits[~drawn].sum())
    accuracy = (on_sample.accuracy * size + earlier_hits) / (size + len(earlier))
    # The earlier rows move the interval but do not narrow it, since it must also allow for the
    # difference between the fits that were scored and the one that is saved.
    # Where the sample teaches those, their errors also go together, so it counts as fewer rows.
    worth = 1 - 1 / _FOLDS if fitter.with_copies(sample).any() else 1
    bounds = wilson_interval(on_sample.accuracy, worth * len(sample))
    low, high = (min(max(each + accuracy - on_sample.accuracy, 0), 1) for each in bounds)
    return TrueAccuracy(accuracy=accuracy, low=low, high=high, sample=on_sample)


def _unseen_score(fitter: Fitter, scored: list[int]) -> Score:
    """Score some ascending rows, holding out a part at a time if the fit would use any."""
    labels = fitter.rows.class_numbers(scored, fitter.classes)
    if not fitter.with_copies(scored).any():
        return Score(scored, labels, fitter.trial(scored))
    count = max(_FOLDS, folds_to_hold_out(fitter))
    folds = fitter.copies.groups(scored).unique(return_inverse=True)[1] % count
    predicted = torch.empty_like(labels)
    for fold in folds.unique():
        held = torch.tensor(scored)[folds == fold].tolist()
        predicted[folds == fold] = fitter.trial(held, without=fitter.with_copies(held))
    return Score(scored, labels, predicted)
