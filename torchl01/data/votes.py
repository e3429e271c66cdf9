"""`Votes`, which holds several answers a row, and its checked form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.arrays import as_list, as_tensor, is_missing
from torchl01.data.checks import class_indices, first_true
from torchl01.data.fingerprint import first_of_equals
from torchl01.data.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Votes:
    """The answers of several annotators, such as people, language models or rules.

    It takes the place of the labels in `fit` and `audit_labels`. Each sequence has an entry for
    every answer, and a row may have any number of them. An exact repeat counts once.
    """

    row: Any
    """The position of the row among the features, from 0."""
    annotator: Any
    """A name or a number."""
    label: Any
    """In the form that labels have. `ignore_index` is no answer."""

    def __post_init__(self) -> None:
        sizes = [len(as_list(getattr(self, name), f"the votes' {name}")) for name in vars(self)]
        if len(set(sizes)) > 1:
            raise ValueError(
                "Votes needs a row, an annotator and a label for each answer, and got "
                f"{sizes[0]}, {sizes[1]} and {sizes[2]}"
            )


class Answers(NamedTuple):
    """This rank's votes, less repeats and those that give no label."""

    rows: Tensor
    """Positions among the given rows."""
    annotators: Tensor
    """Places in `names`."""
    labels: Tensor
    """Class indices as given."""
    names: list[Any]
    """Of the annotators on all ranks."""

    def majority(self, rows: int) -> Tensor:
        """Return for each row the place of an answer with its commonest label, or -1 for none.

        Ties are broken at random, so that they favour no class and no annotator.
        """
        count, generator = len(self.rows), torch.Generator().manual_seed(0)
        cells = self.labels * rows + self.rows
        _, cell, sizes = cells.unique(return_inverse=True, return_counts=True)
        order = torch.randperm(count, generator=generator, device="cpu").to(cells.device)
        merit = sizes[cell] * count + order
        best = cells.new_full((rows,), -1).scatter_reduce_(0, self.rows, merit, "amax")
        best[best >= 0] = order.argsort()[best[best >= 0] % max(count, 1)]
        return best


def check_votes(
    votes: Votes,
    *,
    rows: int,
    classes: int | None,
    ignore_index: int,
    device: torch.device,
    ranks: Ranks,
) -> tuple[Answers, Tensor]:
    """Return the answers for so many rows, and each one's label in the form in which it came."""
    with ranks.failing_together():
        places = as_tensor(as_list(votes.row, "the votes' row"), "the votes' row", device)
        if (bad := (places < 0) | (places >= rows) | (places != places.long())).any():
            raise ValueError(
                f"answer {first_true(bad)} is for row {places[first_true(bad)].item()}, which does "
                f"not exist: the features have rows 0 to {rows - 1}"
            )
        given = as_tensor(votes.label, "the votes' label").to(device).flatten()
        labels = class_indices(given, "the votes' label", classes, ignore_index)
        annotators = as_list(votes.annotator, "the votes' annotator")
        if any(map(is_missing, set(annotators))):
            place = next(place for place, name in enumerate(annotators) if is_missing(name))
            raise ValueError(f"answer {place} has no annotator")
    if not ranks.sum((labels >= 0).sum()):
        raise ValueError("none of the votes gives a label")
    numbered, names = ranks.number_names(annotators)
    numbers, places = labels.new_tensor(numbered), places.long()
    cells = (numbers * rows + places).unique(return_inverse=True)[1] * limits.MAX_CLASSES + labels
    is_new = first_of_equals(cells) == torch.arange(len(cells), device=device)
    used = is_new & (labels >= 0)
    return Answers(places[used], numbers[used], labels[used], names), given[used]
