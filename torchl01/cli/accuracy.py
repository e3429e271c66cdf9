"""Accuracy on rows that a head has not seen, and whether that beats guessing."""

import math
import warnings
from collections.abc import Sequence

import torch

from torchl01.cli.fitter import Fitter, Score
from torchl01.cli.printing import say
from torchl01.data.folds import assign_folds, folds_needed
from torchl01.files.rows import RANDOM, Rows

FOLDS = 5
"""Each fit then sees four fifths of the rows, and is nearly as accurate as the last."""
_HELD_OUT_ROWS = 1000
"""So many give an accuracy to a point or so."""
_HELD_OUT_PER_CLASS = 30
"""Or so many for each class, if that makes more, so that its recall says something."""
_MIN_KAPPA = 0.1
"""The share of the gap from chance to 100% that any useful model closes."""


def folds_to_hold_out(fitter: Fitter) -> int:
    """Return how many fifths of the rows are enough for an accuracy."""
    wanted = max(_HELD_OUT_ROWS, _HELD_OUT_PER_CLASS * len(fitter.classes))
    return folds_needed(len(fitter.copies.groups(fitter.chosen).unique()), FOLDS, wanted)


def cross_validate(fitter: Fitter, *, before_review: bool = False) -> Score | None:
    """Hold out one fifth of each class after another, until there are enough rows.

    Copies are held out together. Returns None if no class has two rows that are not copies.
    """
    folds = assign_folds(fitter.labels, FOLDS, fitter.copies.groups(fitter.chosen))
    scores = []
    for fold in range(folds_to_hold_out(fitter)):
        if held := torch.tensor(fitter.chosen)[folds == fold].tolist():
            scores.append(fitter.trial(held, without=held, before_review=before_review))
    return Score.joined(scores) if scores else None


def print_score(title: str, score: Score | None, rows: Rows, classes: Sequence[str]) -> None:
    """Print a score or that none could be had, and whether corrected labels flatter it."""
    if score is None:
        say(f"{title}: unknown, since no class has two rows that are not copies")
        return
    say(f"{title}: {score.accuracy:.1%} of {len(score.rows):,} labels as given")
    _warn_if_near_chance(score)
    # A suspect is corrected only if a model disagrees with its label; a random row in any case.
    suggested = {row for row, record in rows.records.items() if record.checked_as != RANDOM}
    earlier = [rows.earlier_label(r) if r in suggested else rows.labels[r] for r in score.rows]
    if changed := sum(rows.labels[r] != name for r, name in zip(score.rows, earlier, strict=True)):
        found = [classes[each] for each in score.predicted.tolist()]
        agreeing = sum(one == other for one, other in zip(earlier, found, strict=True))
        say(
            f"  {changed:,} of those were corrected because a model disagreed with them, which "
            f"flatters this figure. On the labels as they were, it is {agreeing / len(found):.1%}"
        )


def _warn_if_near_chance(score: Score) -> None:
    """Warn if an accuracy is barely above chance, or within two standard errors of it."""
    chance = score.chance
    error = math.sqrt(chance * (1 - chance) / len(score.rows))
    if score.accuracy < 1 and score.accuracy - chance < max(_MIN_KAPPA * (1 - chance), 2 * error):
        warn_of_chance(chance)


def warn_of_chance(chance: float) -> None:
    message = (
        f"that is near chance ({chance:.1%}), so do not trust the results. Check that "
        "the labels belong to these rows, in this order, and that the features are pretrained"
    )
    warnings.warn(message, stacklevel=2)
