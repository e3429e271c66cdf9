"""Accuracy on rows that a head has not seen, and whether that beats guessing."""

import dataclasses
import math
import warnings
from collections import Counter

import torch
from torch import Tensor

from torchl01.guide.holdout import fold_numbers
from torchl01.heads.base import Head

_FOLDS, _ENOUGH = 5, 1000
"""A thousand rows give an accuracy to a point or so."""
_LEAST_KAPPA = 0.1


@dataclasses.dataclass(frozen=True)
class Score:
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
    """If it closes under a tenth of the gap to 100%, or leads by under two standard errors."""
    error = math.sqrt(chance * (1 - chance) / rows)
    return accuracy < 1 and accuracy - chance < max(_LEAST_KAPPA * (1 - chance), 2 * error)


def confusions(given: Tensor, other: Tensor) -> Counter[tuple[int, int]]:
    wrong = given != other
    return Counter(zip(given[wrong].tolist(), other[wrong].tolist(), strict=True))


def predicted(head: Head, features: Tensor) -> Tensor:
    return head.predict(features).cpu()


def cross_validate(
    head: Head, features: Tensor, labels: Tensor, groups: Tensor, counted: Tensor
) -> Score | None:
    """Hold out one fifth of each class after another, until there are enough rows.

    Rows with the same number in `groups` are held out together, and only the `counted` are scored.
    It is None if every class lies within one group.
    """
    numbers, given, found = fold_numbers(labels, _FOLDS, groups), [], []
    for number in range(min(_FOLDS, math.ceil(_ENOUGH * _FOLDS / int(counted.sum())))):
        if (held := numbers == number).any():
            rest = labels.masked_fill(held, head.ignore_index).to(features.device)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The fit on all rows gives its own.
                head.fit(features, rest)
            held &= counted
            given.append(labels[held])
            found.append(predicted(head, features[held.to(features.device)]))
    return Score(torch.cat(given), torch.cat(found)) if given else None
