"""What `fit` says of its model: held-out accuracy, true accuracy, and whether a review helped."""

import math
from typing import NamedTuple

import torch

from torchl01.audit.spot_check import Z, wilson_interval
from torchl01.cli import accuracy
from torchl01.cli.fitter import Fitter, Score
from torchl01.cli.printing import say
from torchl01.cli.spot_checks import SpotCheck, find_spot_checks, print_uncovered

UNMEASURED = "To measure a trained backbone, give a val split or run torchl01 test"
_SAMPLE_FOLDS = 3
"""With more, the fits would be more like the saved one, and a large set's would take too long."""


class TrueAccuracy(NamedTuple):
    """By the labels of a spot check, which are true and were drawn at random."""

    accuracy: float
    low: float
    high: float
    sample: Score
    """Of the spot check's rows."""


def fit_and_assess(fitter: Fitter, *, stage: str = "") -> Score | None:
    """Print the accuracies, leave the head fitted, and return its score on held-out rows.

    `stage` follows each title. A trained backbone may have seen the training labels, so those can
    then neither be held out nor be put back as they were before the review.
    """
    rows, fine_tuned = fitter.rows, fitter.features.is_trained
    has_splits = bool(rows.labelled("val", "test"))
    # These fits are thrown away, so they come before the one that is kept.
    if checks := find_spot_checks(rows):
        say("Fitting several times over, to score the model by the spot check")
    truths = [(check, truth) for check in checks if (truth := true_accuracy(fitter, check))]
    sample = Score.joined([truth.sample for _, truth in truths]) if truths else None
    held_out = before_review = None
    if not fine_tuned and not has_splits:
        held_out = accuracy.cross_validate(fitter)
    if not fine_tuned and any(row in rows.records for row in fitter.chosen):
        before_review = _score_before_review(fitter, sample)
    fitter.fit()

    if has_splits:
        held_out = score_splits(fitter, stage)
    elif not fine_tuned:
        accuracy.print_score(f"Held-out accuracy{stage}", held_out, rows, fitter.classes)
    elif not truths:
        say(UNMEASURED)
    for check, truth in truths:
        say(
            f"True accuracy{stage}{check.suffix}: {truth.accuracy:.1%} (90% interval: "
            f"{truth.low:.1%} to {truth.high:.1%}), by {len(truth.sample.rows):,} spot-checked rows"
        )
        say("  Each was scored by a fit that had not seen it")
        print_uncovered(check)
    if before_review is not None and sample is not None:
        _print_gain(before_review, sample, "spot-checked labels")
    elif before_review is not None and held_out is not None:
        _print_gain(before_review, held_out, "held-out labels, as they are now")
    return held_out


def true_accuracy(fitter: Fitter, check: SpotCheck) -> TrueAccuracy | None:
    """Score each checked row by a fit that did not have it.

    Rows that earlier rounds had checked could not be drawn, and are harder or easier than the rest.
    So they are scored too, and count by their share; unless the backbone was trained on them.
    Returns None if no sampled row has one of the model's classes.
    """
    rows, known = fitter.rows, set(fitter.classes)
    sample = sorted(row for row in check.sample if rows.labels[row] in known)
    earlier = [] if fitter.features.is_trained else check.checked_before
    if not sample:
        return None
    score = _unseen_score(fitter, sorted({*sample, *earlier}))
    on_sample, size = score.among(sample), len(check.population)
    earlier_hits = int(score.among(earlier).hits.sum())
    overall = (on_sample.accuracy * size + earlier_hits) / (size + len(earlier))
    # The earlier rows move the interval but do not narrow it, since it must also allow for the
    # difference between the fits that were scored and the one that is saved.
    # Where the sample teaches those, their errors also go together, so it counts as fewer rows.
    worth = 1 - 1 / _SAMPLE_FOLDS if fitter.with_copies(sample).any() else 1
    bounds = wilson_interval(on_sample.accuracy, worth * len(sample))
    low, high = (min(max(each + overall - on_sample.accuracy, 0), 1) for each in bounds)
    return TrueAccuracy(accuracy=overall, low=low, high=high, sample=on_sample)


def _unseen_score(fitter: Fitter, scored: list[int]) -> Score:
    """Score some ascending rows, holding out a part at a time if the fit would use any."""
    if not fitter.with_copies(scored).any():
        return fitter.trial(scored, without=[])
    count = max(_SAMPLE_FOLDS, accuracy.folds_to_hold_out(fitter))
    folds = fitter.copies.groups(scored).unique(return_inverse=True)[1] % count
    parts = [torch.tensor(scored)[folds == fold].tolist() for fold in folds.unique()]
    return Score.joined([fitter.trial(held, without=held) for held in parts])


def _score_before_review(fitter: Fitter, sample: Score | None) -> Score | None:
    """Score a fit of the earlier labels: on the spot checks' rows, or else on the held-out ones."""
    if sample is not None:
        return fitter.trial(sorted(sample.rows), without=sample.rows, before_review=True)
    if held_out := fitter.rows.labelled("val", "test"):
        return fitter.trial(held_out, without=[], before_review=True)
    return accuracy.cross_validate(fitter, before_review=True)


def score_splits(fitter: Fitter, stage: str = "") -> Score:
    """Print the fitted head's scores on the validation and test splits, and return them as one."""
    rows, scores = fitter.rows, []
    for split in filter(rows.labelled, ("val", "test")):
        score = fitter.score(rows.labelled(split))
        scores.append(score)
        accuracy.print_score(f"Held-out accuracy{stage} ({split})", score, rows, fitter.classes)
        # Rows that copy training rows count as any do, and may flatter a split's accuracy.
        unseen = score.among(fitter.copies.unseen(score.rows))
        if 0 < (count := len(unseen.rows)) < len(score.rows):
            say(f"  On the {count:,} that copy no training row, it is {unseen.accuracy:.1%}")
    return Score.joined(scores)


def _print_gain(before: Score, after: Score, labels: str) -> None:
    """Compare two models on the same rows, by a sign test on those where they differ."""
    before = before.among(after.rows)
    gained, lost = int((after.hits & ~before.hits).sum()), int((before.hits & ~after.hits).sum())
    verdict = "that could be chance"
    if abs(gained - lost) - 1 > Z * math.sqrt(gained + lost):
        verdict = "the review helped" if gained > lost else "the review did harm"
    say(
        f"Effect of the review: {before.accuracy:.1%} without it and {after.accuracy:.1%} with it, "
        f"on the same {len(after.rows):,} {labels}"
    )
    say(f"  It put {gained:,} predictions right and {lost:,} wrong: {verdict}")
