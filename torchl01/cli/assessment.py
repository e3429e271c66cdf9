"""What `fit` says of its model: held-out accuracy, true accuracy, and whether a review helped."""

import math

from torchl01.audit.spot_check import Z
from torchl01.cli import accuracy
from torchl01.cli.accuracy import Score
from torchl01.cli.fitter import Fitter
from torchl01.cli.printing import say
from torchl01.cli.spot_checks import find_spot_checks
from torchl01.cli.true_accuracy import true_accuracy


def held_out_splits(fitter: Fitter) -> dict[str, list[int]]:
    """Return the validation and test rows that copy no training row, one for each set of copies."""
    copies, rows = fitter.copies, fitter.rows
    found = {
        split: copies.counted(copies.unseen(rows.labelled(split))) for split in ("val", "test")
    }
    return {split: unseen for split, unseen in found.items() if unseen}


def fit_and_assess(fitter: Fitter, *, stage: str = "", fine_tuned: bool = False) -> Score | None:
    """Print the accuracies, leave the head fitted, and return its score on held-out rows.

    `stage` follows each title. A `fine_tuned` backbone has seen the training labels, so those can
    then neither be held out nor be put back as they were before the review.
    """
    rows, splits = fitter.rows, held_out_splits(fitter)
    reviewed = not fine_tuned and any(row in rows.records for row in fitter.chosen)
    checks = {check.suffix: check for check in find_spot_checks(rows)}
    if checks:
        say("Fitting several times over, to score the model by the spot check")
    truths = {
        suffix: found
        for suffix, check in checks.items()
        if (found := true_accuracy(fitter, check, features_saw_labels=fine_tuned))
    }

    # Every other fit comes before the one that is kept.
    by_folds = not splits and not fine_tuned
    scores = {"": accuracy.cross_validate(fitter)} if by_folds else {}
    before, sampled = None, [each.sample for each in truths.values()]
    if reviewed and (sampled or splits):
        compared = [each.rows for each in sampled] or list(splits.values())
        fitter.trial(compared[0], before_review=True)
        before = Score.joined([_score(fitter, each) for each in compared])
    elif reviewed:
        before = accuracy.cross_validate(fitter, before_review=True)
    fitter.fit()

    held_out = print_scores(fitter, scores | score_splits(fitter), stage)
    for suffix, truth in truths.items():
        say(
            f"True accuracy{stage}{suffix}: {truth.accuracy:.1%} (90% interval: {truth.low:.1%} to "
            f"{truth.high:.1%}), by {len(truth.sample.rows):,} spot-checked rows"
        )
        say("  Each was scored by a fit that had neither fitted it nor chosen by it")
    after = Score.joined(sampled) if sampled else held_out
    if before is not None and after is not None:
        labels = "spot-checked labels" if sampled else "held-out labels, as they are now"
        _print_gain(before, after, labels)
    return held_out


def score_splits(fitter: Fitter) -> dict[str, Score | None]:
    """Score the fitted head on each held-out split, under the suffix of its title."""
    return {f" ({split})": _score(fitter, rows) for split, rows in held_out_splits(fitter).items()}


def print_scores(fitter: Fitter, scores: dict[str, Score | None], stage: str = "") -> Score | None:
    """Print held-out scores, and return them as one."""
    for suffix, score in scores.items():
        accuracy.print_score(
            f"Held-out accuracy{stage}{suffix}", score, fitter.rows, fitter.classes
        )
    known = [score for score in scores.values() if score is not None]
    return Score.joined(known) if known else None


def _score(fitter: Fitter, scored: list[int]) -> Score:
    return Score(scored, fitter.rows.class_numbers(scored, fitter.classes), fitter.predict(scored))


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
