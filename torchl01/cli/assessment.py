"""What `fit` says of its model: held-out accuracy, true accuracy, and whether a review helped."""

import math

import torch

from torchl01.audit.spot_check import Z
from torchl01.cli import accuracy
from torchl01.cli.accuracy import Score
from torchl01.cli.fitter import Fitter
from torchl01.cli.printing import say
from torchl01.cli.spot_checks import SpotCheck, find_spot_checks, print_uncovered
from torchl01.cli.true_accuracy import TrueAccuracy, true_accuracy

UNMEASURED = "To measure a trained backbone, give a val split or run torchl01 test"


def held_out_splits(fitter: Fitter) -> dict[str, list[int]]:
    """Return the labelled rows of the validation and test splits, if there are any."""
    return {split: found for split in ("val", "test") if (found := fitter.rows.labelled(split))}


def fit_and_assess(fitter: Fitter, *, stage: str = "") -> Score | None:
    """Print the accuracies, leave the head fitted, and return its score on held-out rows.

    `stage` follows each title. A trained backbone may have seen the training labels, so those can
    then neither be held out nor be put back as they were before the review.
    """
    fine_tuned = fitter.features.is_trained
    # These fits are thrown away, so they come before the one that is kept.
    truths = _true_accuracies(fitter, fine_tuned=fine_tuned)
    samples = [truth.sample for _, truth in truths]
    scores, before_review = {}, None
    if not fine_tuned and not held_out_splits(fitter):
        scores[""] = accuracy.cross_validate(fitter)
    elif not held_out_splits(fitter) and not truths:
        say(UNMEASURED)
    if not fine_tuned and any(row in fitter.rows.records for row in fitter.chosen):
        before_review = _score_before_review(fitter, samples)
    fitter.fit()

    held_out = print_scores(fitter, scores | score_splits(fitter), stage)
    for check, truth in truths:
        _print_truth(f"True accuracy{stage}{check.suffix}", truth)
        print_uncovered(check)
    if before_review is not None and samples:
        _print_gain(before_review, Score.joined(samples), "spot-checked labels")
    elif before_review is not None and held_out is not None:
        _print_gain(before_review, held_out, "held-out labels, as they are now")
    return held_out


def _true_accuracies(fitter: Fitter, *, fine_tuned: bool) -> list[tuple[SpotCheck, TrueAccuracy]]:
    """Score the model by each spot check."""
    if checks := find_spot_checks(fitter.rows):
        say("Fitting several times over, to score the model by the spot check")
    found = [true_accuracy(fitter, check, features_saw_labels=fine_tuned) for check in checks]
    return [(check, truth) for check, truth in zip(checks, found, strict=True) if truth is not None]


def _score_before_review(fitter: Fitter, samples: list[Score]) -> Score | None:
    """Score a fit of the earlier labels: on the spot checks' rows, or else on the held-out ones."""
    compared = [sample.rows for sample in samples] or list(held_out_splits(fitter).values())
    if not compared:
        return accuracy.cross_validate(fitter, before_review=True)
    unseen = fitter.with_copies([row for sample in samples for row in sample.rows])
    fitter.trial(compared[0], without=unseen, before_review=True)
    return Score.joined([_score(fitter, rows) for rows in compared])


def score_splits(fitter: Fitter) -> dict[str, Score | None]:
    """Score the fitted head on each held-out split, under the suffix of its title."""
    return {f" ({split})": _score(fitter, rows) for split, rows in held_out_splits(fitter).items()}


def print_scores(fitter: Fitter, scores: dict[str, Score | None], stage: str = "") -> Score | None:
    """Print held-out scores, and return them as one."""
    for suffix, score in scores.items():
        accuracy.print_score(
            f"Held-out accuracy{stage}{suffix}", score, fitter.rows, fitter.classes
        )
        if suffix and score is not None:
            _print_without_copies(fitter, score)
    known = [score for score in scores.values() if score is not None]
    return Score.joined(known) if known else None


def _print_without_copies(fitter: Fitter, score: Score) -> None:
    """Rows that copy training rows count as any do, and may flatter a split's accuracy."""
    unseen = torch.isin(torch.tensor(score.rows), torch.tensor(fitter.copies.unseen(score.rows)))
    if unseen.any() and not unseen.all():
        share = float(score.hits[unseen].double().mean())
        say(f"  On the {int(unseen.sum()):,} that copy no training row, it is {share:.1%}")


def _score(fitter: Fitter, scored: list[int]) -> Score:
    return Score(scored, fitter.rows.class_numbers(scored, fitter.classes), fitter.predict(scored))


def _print_truth(title: str, truth: TrueAccuracy) -> None:
    say(
        f"{title}: {truth.accuracy:.1%} (90% interval: {truth.low:.1%} to {truth.high:.1%}), by "
        f"{len(truth.sample.rows):,} spot-checked rows"
    )
    say("  Each was scored by a fit that had not seen it")


def _print_gain(before: Score, after: Score, labels: str) -> None:
    """Compare two models on the same rows, by a sign test on those where they differ."""
    gained, lost = int((after.hits & ~before.hits).sum()), int((before.hits & ~after.hits).sum())
    verdict = "that could be chance"
    if abs(gained - lost) - 1 > Z * math.sqrt(gained + lost):
        verdict = "the review helped" if gained > lost else "the review did harm"
    say(
        f"Effect of the review: {before.accuracy:.1%} without it and {after.accuracy:.1%} with it, "
        f"on the same {len(after.rows):,} {labels}"
    )
    say(f"  It put {gained:,} predictions right and {lost:,} wrong: {verdict}")
