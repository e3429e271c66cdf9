"""Fitting a head on a command's rows, whole or in part, with what a review has settled."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchl01.cli.copies import Copies
from torchl01.cli.inputs import Features
from torchl01.data.votes import Votes
from torchl01.files.rows import RANDOM, Rows
from torchl01.heads.base import SingleLabelHead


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

    def among(self, rows: list[int]) -> "Score":
        """Return the score of some of the rows, in that order."""
        place_of = {row: place for place, row in enumerate(self.rows)}
        places = [place_of[row] for row in rows]
        return Score(rows, self.given[places], self.predicted[places])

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


def earlier_labels(rows: Rows, chosen: list[int], classes: Sequence[str], *, missing: int) -> Any:
    """Return the argument of that name for some rows: their `Votes`, or the labels that people saw.

    `missing` stands for a label that is no class.
    """
    places, answers = {name: place for place, name in enumerate(classes)}, rows.answers()
    labels = [places.get(rows.label_before_check(row), missing) for row in chosen]
    votes = [
        (place, annotator, places.get(label, missing))
        for place, row in enumerate(chosen)
        for annotator, label in answers.get(row, ())
    ]
    return Votes(*zip(*votes, strict=True)) if votes else labels


@dataclass(kw_only=True)
class Fitter:
    """It gives the head the checked rows, and the labels or answers that rows had before."""

    head: SingleLabelHead
    rows: Rows
    features: Features
    classes: Sequence[str]
    copies: Copies
    chosen: list[int]
    """The rows to fit, ascending."""
    device: torch.device

    def __post_init__(self) -> None:
        self.x = self.features.take(self.chosen, self.device)
        self.labels = self.rows.class_numbers(self.chosen, self.classes)
        self.checked = torch.tensor([self.rows.is_checked(row) for row in self.chosen])
        self.earlier = earlier_labels(
            self.rows, self.chosen, self.classes, missing=self.head.ignore_index
        )
        drawn = [row for row, each in self.rows.records.items() if each.checked_as == RANDOM]
        self.set_aside = self._left_out(drawn)
        """A backbone is not trained on these, so that they can still score it."""

    def with_copies(self, some: Collection[int]) -> Tensor:
        """Mark some rows, and the copies of them, among the chosen."""
        known = [row for row in some if row in self.copies.set_of]
        return torch.isin(self.copies.groups(self.chosen), self.copies.groups(known))

    def _left_out(self, some: Collection[int]) -> Tensor:
        """Mark some rows and their copies, unless that would leave their class without a row."""
        marked = self.with_copies(some)
        return marked & torch.isin(self.labels, self.labels[~marked])

    def rows_to_train_on(self) -> list[int]:
        return torch.tensor(self.chosen)[~self.set_aside].tolist()

    def fit(self, *, without: Collection[int] = (), before_review: bool = False) -> None:
        """Fit the head, `without` some rows and their copies.

        `before_review` gives it the earlier labels, and no checks.
        """
        ignored, labels = self.head.ignore_index, self.labels
        if before_review:
            labels = self.rows.earlier_class_numbers(self.chosen, self.classes, ignored)
        self.head.to(self.device).fit(
            self.x,
            labels.masked_fill(self._left_out(without), ignored).to(self.device),
            checked=None if before_review else self.checked,
            earlier_labels=self.earlier,
            indices=((~self.set_aside).cumsum(0) - 1).masked_fill(self.set_aside, -1),
        )

    def trial(self, scored: list[int], *, without: list[int], before_review: bool = False) -> Score:
        """Score some ascending rows by a fit that is then thrown away."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.fit(without=without, before_review=before_review)
        return self.score(scored)

    def score(self, scored: list[int]) -> Score:
        """Score the fitted head on some ascending rows."""
        predicted = self.head.predict(self.features.take(scored, self.device)).cpu()
        return Score(scored, self.rows.class_numbers(scored, self.classes), predicted)
