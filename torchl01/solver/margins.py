"""What a margin is: y·f(x) for two classes, f_y(x) - f_c(x) for each rival c among many."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum


@dataclass(frozen=True)
class Constraints:
    """Margins, each a signed sum of one row's scores: Σ_t signs[j, t]·f[row, columns[j, t]]."""

    rows: Tensor
    """The distinct rows, ascending."""
    slots: Tensor
    """For each constraint, the place of its row in `rows`."""
    columns: Tensor
    """(constraints, terms): the score columns. Many classes have two, the label and a rival."""
    signs: Tensor
    """(constraints, terms): +1 or -1."""
    width: int
    """The number of score columns."""

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def entries(self) -> Tensor:
        """Each term's position in the flattened (rows, width) scores."""
        return self.slots[:, None] * self.width + self.columns

    def subset(self, index: Tensor | slice) -> "Constraints":
        rows, slots = torch.unique_consecutive(self.rows[self.slots[index]], return_inverse=True)
        return replace(
            self, rows=rows, slots=slots, columns=self.columns[index], signs=self.signs[index]
        )

    def margins(self, scores: Tensor) -> Tensor:
        """The margins, given the (rows, width) scores."""
        return (scores.take(self.entries) * self.signs).sum(1)

    def spread(self, multipliers: Tensor) -> Tensor:
        """The adjoint of `margins`: the (rows, width) coefficients of the rows."""
        terms = (multipliers[:, None] * self.signs).flatten()
        size = len(self.rows) * self.width
        return scatter_sum(self.entries.flatten(), terms, size).view(-1, self.width)


class Margin(Protocol):
    """Defines the constraints. A rival of a row is any class other than its label.

    A constraint is named by the key `row * width + rival`, where `width` is the number of score
    columns.
    """

    width: int

    def shortfall(self, scores: Tensor, labels: Tensor) -> Tensor:
        """u = 1 - margin, shaped like `scores`; -inf where there is no constraint."""

    def constraints(self, keys: Tensor, labels: Tensor) -> Constraints:
        """The constraints with the given ascending keys."""

    def overlap(self, left: Tensor, right: Tensor, labels: Tensor) -> Tensor:
        """<code_i, code_j> for two lists of keys; a code holds a constraint's signs by column."""

    def indicator(self, labels: Tensor) -> Tensor:
        """Float64 scores that give each label a margin of exactly 1."""


class BinaryMargin:
    """The papers' margin, with label 1 as y = +1 and label 0 as y = -1."""

    width = 1

    def shortfall(self, scores: Tensor, labels: Tensor) -> Tensor:
        return (scores * labels.to(scores.dtype).mul_(-2).add_(1)[:, None]).add_(1)

    def constraints(self, keys: Tensor, labels: Tensor) -> Constraints:
        slots = torch.arange(len(keys), device=keys.device)
        return Constraints(
            rows=keys,
            slots=slots,
            columns=torch.zeros_like(keys)[:, None],
            signs=self.indicator(labels[keys]),
            width=1,
        )

    def overlap(self, left: Tensor, right: Tensor, labels: Tensor) -> Tensor:
        return torch.outer(labels[left].float() * 2 - 1, labels[right].float() * 2 - 1)

    def indicator(self, labels: Tensor) -> Tensor:
        return labels.double()[:, None] * 2 - 1


class JointMargin:
    """One margin for each rival class. A row costs C once, however many of them it misses."""

    def __init__(self, classes: int) -> None:
        self.width = classes

    def shortfall(self, scores: Tensor, labels: Tensor) -> Tensor:
        own = labels[:, None]
        return (scores + (1 - scores.gather(1, own))).scatter_(1, own, -torch.inf)

    def constraints(self, keys: Tensor, labels: Tensor) -> Constraints:
        owners = keys // self.width
        rows, slots = torch.unique_consecutive(owners, return_inverse=True)
        columns = torch.stack([labels[owners], keys - owners * self.width], 1)
        signs = torch.arange(1, -2, -2, dtype=torch.float64, device=keys.device)
        return Constraints(
            rows=rows,
            slots=slots,
            columns=columns,
            signs=signs.expand(len(keys), 2),
            width=self.width,
        )

    def overlap(self, left: Tensor, right: Tensor, labels: Tensor) -> Tensor:
        codes = self.indicator(labels[right // self.width]) - self.indicator(right % self.width)
        codes = codes.T.float().contiguous()
        own = codes.index_select(0, labels[left // self.width])
        return own.sub_(codes.index_select(0, left % self.width))

    def indicator(self, labels: Tensor) -> Tensor:
        scores = labels.new_zeros(len(labels), self.width, dtype=torch.float64)
        return scores.scatter_(1, labels[:, None], 1.0)


def split_by_part(places: Tensor, parts: list[slice]) -> list[slice]:
    """For each of some consecutive `parts` of the rows, find the ascending `places` within it."""
    if len(parts) <= 1:
        return [slice(0, len(places))] * len(parts)
    ends = torch.searchsorted(places, places.new_tensor([part.stop for part in parts])).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
