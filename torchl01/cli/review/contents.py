"""What a review shows: the suspects, a random sample, and each class's typical rows."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.audit.audit import Audit
from torchl01.cli.spot_checks import MIN_ROWS, find_spot_checks
from torchl01.files.rows import Rows
from torchl01.linalg.stored import Matrix, dense

_SAMPLE_ROWS = 100
"""They take some ten minutes, and give a share to within five to eight points."""
_MAX_SAMPLE_SHARE = 0.25
"""More of a small set would take as long as checking all its suspects."""
_TYPICAL_ROWS = 3
"""Of each class, beside a suspect."""
_CANDIDATES = 50
"""Those are the ones nearest the mean of so many of the class's surest rows."""


class Suspect(NamedTuple):
    row: int
    given: int
    suggested: int
    margin: float
    probability: float


@dataclass(frozen=True, kw_only=True)
class Review:
    """What the page and the contact sheet show."""

    title: str
    rows: Rows
    classes: Sequence[str]
    suspects: Sequence[Suspect]
    sample: dict[int, int]
    """The spot check's rows in the order in which they are asked, and their draw numbers."""
    drawn_from: str
    typical: dict[int, list[int]]
    """Some rows of each class."""
    total: int
    """How many rows were audited."""
    corrected: str
    """The name of the table that the page downloads."""
    plain_csv: bool
    commands: dict[str, str]
    """Those that `fit` on that table and `audit` it."""

    @property
    def leads_with_sample(self) -> bool:
        """Whether random rows will help most, as they do until a spot check covers the data."""
        checks = [
            each for each in find_spot_checks(self.rows) if each.drawn_from == self.drawn_from
        ]
        wanted = min(_SAMPLE_ROWS, len(self.sample)) / 2
        return bool(self.sample) and not any(
            len(each.sample) >= wanted and 10 * each.added < len(each.population) for each in checks
        )

    @property
    def advice(self) -> str:
        """What to check next, and why."""
        if self.leads_with_sample:
            return (
                "Check the random rows first: they show how the labels err, which gives the best "
                "model. Suspects then give the cleanest labels."
            )
        return (
            "Check the suspects: each mends more labels than a random row does. Random rows do "
            "more for the model."
        )


def draw_sample(
    audit: Audit, chosen: Sequence[int], count: int | None, *, seed: int
) -> dict[int, int]:
    """Return `Review.sample`, which is empty if there are too few rows."""
    ranking = audit.unchecked_ranking().tolist()
    if count is None:
        count = min(_SAMPLE_ROWS, int(_MAX_SAMPLE_SHARE * len(ranking)))
    if min(count, len(ranking)) < MIN_ROWS:
        return {}
    drawn = audit.sample(count, seed=seed).tolist()
    wanted = set(drawn)
    numbers = {place: n for n, place in enumerate(filter(wanted.__contains__, ranking), 1)}
    return {chosen[place]: numbers[place] for place in drawn}


def typical_rows(
    audit: Audit, chosen: Sequence[int], x: Matrix, labels: Tensor, *, avoided: Collection[int]
) -> dict[int, list[int]]:
    """Return for each class a few rows that are no suspects, and lie amid its surest."""
    assert audit.error_probability is not None and audit.copies is not None
    allowed, first = torch.tensor([row not in avoided for row in chosen]), audit.copies.cpu()
    allowed[audit.index.cpu()] = False
    allowed &= (first < 0) | (first == torch.arange(len(chosen)))
    surest = audit.error_probability.cpu().argsort(stable=True)
    surest = surest[allowed[surest]]
    surest = surest[labels[surest].argsort(stable=True)]
    present, sizes = labels[surest].unique_consecutive(return_counts=True)
    found = {}
    for label, members in zip(present.tolist(), surest.split(sizes.tolist()), strict=False):
        members = members[:_CANDIDATES].sort().values
        points = dense(x[members.to(x.device)]).cpu().float()
        nearest = (points - points.mean(0)).norm(dim=1).argsort()[:_TYPICAL_ROWS]
        found[label] = [chosen[place] for place in members[nearest].tolist()]
    return found


def suspects_of(audit: Audit, chosen: Sequence[int]) -> list[Suspect]:
    """List an audit's suspects. `chosen` holds the row that each audited position stands for."""
    columns = (audit.index, audit.given, audit.suggested, audit.margin)
    return [
        Suspect(
            row=chosen[place],
            given=given,
            suggested=better,
            margin=margin,
            probability=-math.expm1(margin),
        )
        for place, given, better, margin in zip(*(c.tolist() for c in columns), strict=True)
    ]
