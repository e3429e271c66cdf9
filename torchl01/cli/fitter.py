"""Fitting a head on a command's rows, whole or in part, with what a review has settled."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchl01.cli.annotators import earlier_labels
from torchl01.cli.copies import Copies
from torchl01.cli.inputs import Features
from torchl01.cli.options import Options
from torchl01.files.rows import RANDOM, Rows, needs_float64
from torchl01.heads.base import Head
from torchl01.heads.registry import build_head


def new_head(kind: str, options: Options, features: Features, classes: Sequence[str]) -> Any:
    """Build a head with the options' arguments, in float64 if the features need its digits."""
    x = features.values
    head = build_head(kind, x.shape[1], len(classes), options.head_options)
    return (
        head.double()
        if isinstance(x, Tensor) and x.dtype == torch.float64 and needs_float64(x.numpy())
        else head
    )


@dataclass(kw_only=True)
class Fitter:
    """It gives the head the checked rows, and the labels or answers that rows had before."""

    head: Head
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
        self.set_aside = self.sparing_classes(self.with_copies(drawn))
        """A backbone is not trained on these, so that they can still score it."""

    def with_copies(self, some: Collection[int]) -> Tensor:
        """Mark some rows, and the copies of them, among the chosen."""
        known = [row for row in some if row in self.copies.set_of]
        return torch.isin(self.copies.groups(self.chosen), self.copies.groups(known))

    def sparing_classes(self, left_out: Tensor) -> Tensor:
        """Take out of a mask the classes that it would leave without a row."""
        return left_out & torch.isin(self.labels, self.labels[~left_out])

    def rows_to_train_on(self) -> list[int]:
        return torch.tensor(self.chosen)[~self.set_aside].tolist()

    def fit(self, *, without: Tensor | None = None, before_review: bool = False) -> None:
        """Fit the head, `without` a mask of the chosen rows.

        `before_review` gives it the earlier labels, and no checks.
        """
        ignored, labels = self.head.ignore_index, self.labels
        if before_review:
            labels = self.rows.earlier_class_numbers(self.chosen, self.classes, ignored)
        if without is not None:
            labels = labels.masked_fill(self.sparing_classes(without), ignored)
        self.head.to(self.device).fit(
            self.x,
            labels.to(self.device),
            checked=None if before_review else self.checked,
            earlier_labels=self.earlier,
            indices=((~self.set_aside).cumsum(0) - 1).masked_fill(self.set_aside, -1),
        )

    def trial(
        self, scored: list[int], *, without: Tensor | None = None, before_review: bool = False
    ) -> Tensor:
        """Return the classes of some ascending rows by a fit that is then thrown away."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.fit(without=without, before_review=before_review)
        return self.predict(scored)

    def predict(self, scored: list[int]) -> Tensor:
        """Return the head's classes for some ascending rows, on the CPU."""
        return self.head.predict(self.features.take(scored, self.device)).cpu()
