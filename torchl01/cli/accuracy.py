"""Accuracy on rows that a head has not seen, and whether that beats guessing."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.cli.fitter import Fitter
from torchl01.cli.printing import say
from torchl01.data.folds import assign_folds, folds_needed
from torchl01.files.rows import RANDOM, Rows


@dataclass(frozen=True)
class AccuracySettings:
    folds: int = 5
    """Each fit then sees four fifths of the rows, and is nearly as accurate as the last."""
    held_out_rows: int = 1000
    """So many give an accuracy to a point or so."""
    held_out_per_class: int = 30
    """Or so many for each class, if that makes more, so that its recall says something."""
    min_kappa: float = 0.1
    """The share of the gap from chance to 100% that any useful model closes."""


_SETTINGS = AccuracySettings()


@dataclass(frozen=True)
class Score:
    """Some rows' given and predicted classes."""

    rows: list[int]
    given: Tensor
    predicted: Tensor

    @classmethod
    def joined(cls, scores: Sequence["Score"]) -> "Score":
        return cls(
            [row for each in scores for row in each.rows],
            torch.cat([each.given for each in scores]),
            torch.cat([each.predicted for each in scores]),
        )

    @property
    def hits(self) -> Tensor:
        return self.given == self.predicted

    @property
    def accuracy(self) -> float:
        return float(self.hits.double().mean())

    @property
    def chance(self) -> float:
        """The accuracy of guesses that name each class as often as these predictions do."""
        size = int(torch.maximum(self.given, self.predicted).max()) + 1
        given, predicted = (each.bincount(minlength=size) for each in (self.given, self.predicted))
        return float((given * predicted).sum()) / len(self.given) ** 2


def near_chance(accuracy: float, chance: float, rows: int) -> bool:
    """Whether an accuracy is barely above chance, or within two standard errors of it."""
    error = math.sqrt(chance * (1 - chance) / rows)
    return accuracy < 1 and accuracy - chance < max(_SETTINGS.min_kappa * (1 - chance), 2 * error)


def folds_to_hold_out(fitter: Fitter) -> int:
    """Return how many fifths of the rows are enough for an accuracy."""
    wanted = max(_SETTINGS.held_out_rows, _SETTINGS.held_out_per_class * len(fitter.classes))
    return folds_needed(len(fitter.copies.groups(fitter.chosen).unique()), _SETTINGS.folds, wanted)


def cross_validate(fitter: Fitter, *, before_review: bool = False) -> Score | None:
    """Hold out one fifth of each class after another, until there are enough rows.

    Copies are held out together. Returns None if no class has two rows that are not copies.
    """
    chosen, groups = torch.tensor(fitter.chosen), fitter.copies.groups(fitter.chosen)
    numbers = assign_folds(fitter.labels, _SETTINGS.folds, groups)
    scores = []
    for number in range(folds_to_hold_out(fitter)):
        if (held := numbers == number).any():
            scored = chosen[held].tolist()
            found = fitter.trial(scored, without=held, before_review=before_review)
            scores.append(Score(scored, fitter.labels[held], found))
    return Score.joined(scores) if scores else None


def print_score(title: str, score: Score | None, rows: Rows, classes: Sequence[str]) -> None:
    """Print a score or that none could be had, and whether corrected labels flatter it."""
    if score is None:
        say(f"{title}: unknown, since no class has two rows that are not copies")
        return
    print_accuracy(title, score.accuracy, score.chance, len(score.given))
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


def print_accuracy(title: str, accuracy: float, chance: float, rows: int) -> None:
    """Print an accuracy, and warn if it is near chance."""
    say(f"{title}: {accuracy:.1%} of {rows:,} labels as given")
    if near_chance(accuracy, chance, rows):
        message = (
            f"that is near chance ({chance:.1%}), so do not trust the results. Check that "
            "the labels belong to these rows, in this order, and that the features are pretrained"
        )
        warnings.warn(message, stacklevel=2)
