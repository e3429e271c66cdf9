"""The columns in which a corrected table records a review."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchl01.files import headings

if TYPE_CHECKING:
    from torchl01.files.table import Table

HEADINGS = ("checked_as", "earlier_label", "review_round", "drawn_from", "draw_number")
SUSPECT, RANDOM = "suspect", "random"
ALL_SPLITS = "all"


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a review did with one row."""

    checked_as: str
    """SUSPECT or RANDOM if a person checked it; empty if its label was changed unseen."""
    earlier_label: str
    round: int
    """Counts the audits whose pages were used, from 1."""
    drawn_from: str = ""
    """For a random row, the split that was sampled, or ALL_SPLITS."""
    draw_number: int = 0
    """And its place in the sample, from 1 for the most suspect; 0 if that is unknown."""


def has_review(table: "Table") -> bool:
    return bool(table.find([headings.plain(HEADINGS[0])]))


def review_places(table: "Table") -> list[int]:
    """Return the places of the review's columns."""
    return table.find(map(headings.plain, HEADINGS)) if has_review(table) else []


def read_records(table: "Table", labels: list[str]) -> dict[int, Record]:
    """Return the record of each line that has one. By hand, `checked_as` alone is enough."""
    if not has_review(table):
        return {}
    places = [table.find([headings.plain(name)]) for name in HEADINGS]
    columns = [table.cells(found[0]) if found else [""] * len(table) for found in places]

    def whole_number(cell: str, name: str, line: int) -> int:
        if cell in ("", "NA"):  # R writes NA in a column that has gaps, and pandas 1.0 for 1.
            return 0
        with contextlib.suppress(ValueError):
            if float(cell).is_integer() and float(cell) >= 0:
                return int(float(cell))
        raise ValueError(f"{table.where(line)}: {name} must be a whole number, not {cell!r}")

    records = {}
    for line, (kind, earlier, number, split, draw) in enumerate(zip(*columns, strict=True)):
        if (kind := kind.casefold()) not in ("", SUSPECT, RANDOM):
            raise ValueError(
                f"{table.where(line)}: checked_as must be {SUSPECT}, {RANDOM} or empty, "
                f"not {kind!r}"
            )
        if kind or earlier not in ("", "NA") or whole_number(number, "review_round", line):
            records[line] = Record(
                checked_as=kind,
                earlier_label=earlier or labels[line],
                round=whole_number(number, "review_round", line) or (1 if kind else 0),
                drawn_from=(split or ALL_SPLITS) if kind == RANDOM else "",
                draw_number=whole_number(draw, "draw_number", line),
            )
    return records
