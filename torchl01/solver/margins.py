"""What a margin is: y·f(x) for two classes, f_y(x) - f_c(x) for each rival class c among many.

Scores are (problems, rows, width). Two classes have the one score column f, and more have one each.
A row has a constraint for each rival, which is named by the key `row * width + rival`.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchl01.linalg.products import add_along


def shortfalls_of(scores: Tensor, labels: Tensor) -> Tensor:
    """Return u = 1 - margin, shaped like `scores`, with -inf at a row's own class."""
    own = labels[..., None]
    if scores.shape[-1] == 1:
        return (scores * (1 - 2 * own.to(scores.dtype))).add_(1)
    return (scores + (1 - scores.gather(-1, own))).scatter_(-1, own, -torch.inf)


def unit_scores(labels: Tensor, width: int) -> Tensor:
    """Return float64 (..., width) scores that give each label a margin of exactly 1."""
    if width == 1:
        return 2 * labels[..., None].double() - 1
    return (labels[..., None] == torch.arange(width, device=labels.device)).double()


def all_keys(labels: Tensor, width: int) -> Tensor:
    """Return the ascending keys of all constraints of (problems, rows) labels."""
    firsts = torch.arange(labels.shape[1], device=labels.device) * width
    if width == 1:
        return firsts.expand_as(labels)
    rivals = torch.arange(width - 1, device=labels.device)
    return (firsts[:, None] + rivals + (rivals >= labels[..., None])).flatten(1)


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """As many constraints of each problem. All tensors but `rows` are (problems, constraints)."""

    rows: Tensor
    """The rows that they may name, ascending."""
    slots: Tensor
    """The place of each one's row in `rows`."""
    labels: Tensor
    rivals: Tensor
    """0 with two classes."""
    width: int
    distinct: bool
    """Whether no constraint is listed twice."""

    @classmethod
    def of(cls, keys: Tensor, labels: Tensor, width: int, *, distinct: bool) -> "Constraints":
        """Look up ascending keys. Several problems name all rows, since they share each product."""
        owners = keys if width == 1 else keys // width
        if len(keys) > 1:
            rows, slots = torch.arange(labels.shape[1], device=keys.device), owners
        else:
            rows, slots = torch.unique_consecutive(owners, return_inverse=True)
            slots = slots.view_as(owners)
        own = labels.gather(1, owners)
        return cls(
            rows=rows,
            slots=slots,
            labels=own,
            rivals=keys - owners * width,
            width=width,
            distinct=distinct,
        )

    @property
    def one_for_each_row(self) -> bool:
        """Whether `slots` lists all of `rows` in order, so that nothing need be gathered."""
        return self.distinct and self.width == 1 and self.slots.shape[1] == len(self.rows)

    @cached_property
    def signs(self) -> Tensor:
        """The papers' y, for two classes."""
        return 2 * self.labels.float() - 1

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor]:
        """The places of the label's score and of the rival's, among a problem's flat scores."""
        firsts = self.slots * self.width
        return firsts + self.labels, firsts + self.rivals

    def codes(self, places: Tensor) -> Tensor:
        """Return the float64 codes of some: the signs with which each score enters the margin."""
        codes = unit_scores(self.labels.gather(1, places), self.width)
        if self.width == 1:
            return codes
        return codes - unit_scores(self.rivals.gather(1, places), self.width)

    def margins(self, scores: Tensor) -> Tensor:
        """Return the margins, given the scores of `rows`."""
        flat = scores.flatten(1)
        if self.width == 1:
            return (flat if self.one_for_each_row else flat.gather(1, self.slots)) * self.signs
        own, rival = self.entries
        return flat.gather(1, own).sub_(flat.gather(1, rival))

    def spread(self, multipliers: Tensor) -> Tensor:
        """The adjoint of `margins`: each row's Σ a·code, shaped as its scores."""
        if self.one_for_each_row:
            return (multipliers * self.signs)[..., None]
        shape = (len(multipliers), len(self.rows), self.width)
        flat = multipliers.new_zeros(shape).flatten(1)
        place = partial(Tensor.scatter_, flat, 1) if self.distinct else partial(add_along, flat)
        if self.width == 1:
            return place(self.slots, multipliers * self.signs).view(shape)
        own, rival = self.entries
        return add_along(place(rival, -multipliers), own, multipliers).view(shape)

    def row_sums(self, values: Tensor) -> Tensor:
        """Add up a value for each constraint by rows, as (problems, rows)."""
        return add_along(values.new_zeros(len(values), len(self.rows)), self.slots, values)

    def squared_row_norms(self, z: Tensor) -> Tensor:
        """Return for each constraint the ‖z₊‖² of its row."""
        squares = z.clamp_min(0).square_()
        return squares if self.width == 1 else self.row_sums(squares).gather(1, self.slots)
