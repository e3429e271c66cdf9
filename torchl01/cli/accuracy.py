"""Accuracy on rows that a head has not seen, and whether that beats guessing."""

import math
import warnings
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.cli.copies import Copies
from torchl01.cli.printing import say
from torchl01.data.folds import assign_folds, folds_needed
from torchl01.heads.base import Head
from torchl01.linalg.stored import Matrix


@dataclass(frozen=True)
class AccuracySettings:
    folds: int = 5
    """Each fit then sees four fifths of the rows, and is nearly as accurate as the last."""
    held_out_rows: int = 1000
    """So many give an accuracy to a point or so."""
    min_kappa: float = 0.1
    """The share of the gap from chance to 100% that any useful model closes."""


_SETTINGS = AccuracySettings()


@dataclass(frozen=True)
class Score:
    """Some rows' given and predicted classes."""

    given: Tensor
    predicted: Tensor

    @property
    def accuracy(self) -> float:
        return float((self.given == self.predicted).double().mean())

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


def confusions(given: Tensor, other: Tensor) -> Counter[tuple[int, int]]:
    """Count each (given, other) pair of classes that differ."""
    wrong = given != other
    return Counter(zip(given[wrong].tolist(), other[wrong].tolist(), strict=True))


def predicted(head: Head, features: Matrix) -> Tensor:
    """Return the head's classes on the CPU."""
    return head.predict(features).cpu()


def cross_validate(
    head: Head, features: Matrix, labels: Tensor, chosen: list[int], copies: Copies
) -> Score | None:
    """Hold out one fifth of each class after another, until there are enough rows.

    The features and labels are those of the `chosen` rows. Copies are held out together and scored
    once. Returns None if no class has two rows that are not copies.
    """
    counted = torch.isin(torch.tensor(chosen), torch.tensor(copies.counted(chosen)))
    numbers = assign_folds(labels, _SETTINGS.folds, copies.groups(chosen))
    given, found = [], []
    for number in range(folds_needed(int(counted.sum()), _SETTINGS.folds, _SETTINGS.held_out_rows)):
        if (held := numbers == number).any():
            rest = labels.masked_fill(held, head.ignore_index).to(features.device)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # These trial fits are thrown away.
                head.fit(features, rest)
            held &= counted
            given.append(labels[held])
            found.append(predicted(head, features[held.to(features.device)]))
    return Score(torch.cat(given), torch.cat(found)) if given else None


def print_score(title: str, score: Score | None) -> None:
    """Print a score, or that none could be had."""
    if score is None:
        say(f"{title}: unknown, since no class has two rows that are not copies")
    else:
        print_accuracy(title, score.accuracy, score.chance, len(score.given))


def print_accuracy(title: str, accuracy: float, chance: float, rows: int) -> None:
    """Print an accuracy, and warn if it is near chance."""
    say(f"{title}: {accuracy:.1%} of {rows:,} labels as given")
    if near_chance(accuracy, chance, rows):
        message = (
            f"that is near chance ({chance:.1%}), so do not trust the results. Check that "
            "the labels belong to these rows, in this order, and that the features are pretrained"
        )
        warnings.warn(message, stacklevel=2)
