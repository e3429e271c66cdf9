"""The columns in which a corrected table records a review."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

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
    return HEADINGS[0] in table.header


def review_places(table: "Table") -> list[int]:
    """Return the places of the review's columns."""
    return [p for p, name in enumerate(table.header) if name in HEADINGS and has_review(table)]


def read_records(table: "Table", labels: list[str]) -> dict[int, Record]:
    """Return the record of each line that has one. By hand, `checked_as` alone is enough."""
    if not has_review(table):
        return {}
    columns = [
        table.cells(table.header.index(name)) if name in table.header else [""] * len(table)
        for name in HEADINGS
    ]

    def whole_number(cell: str, name: str, line: int) -> int:
        digits = cell.removesuffix(".0")  # As pandas writes a column that has gaps.
        if digits and not digits.isdecimal():
            raise ValueError(f"{table.where(line)}: {name} must be a whole number, not {cell!r}")
        return int(digits or 0)

    records = {}
    for line, (kind, earlier, number, split, draw) in enumerate(zip(*columns, strict=True)):
        if (kind := kind.casefold()) not in ("", SUSPECT, RANDOM):
            raise ValueError(
                f"{table.where(line)}: checked_as must be {SUSPECT}, {RANDOM} or empty, "
                f"not {kind!r}"
            )
        if kind or earlier:
            records[line] = Record(
                checked_as=kind,
                earlier_label=earlier or labels[line],
                round=whole_number(number, "review_round", line) or (1 if kind else 0),
                drawn_from=(split or ALL_SPLITS) if kind == RANDOM else "",
                draw_number=whole_number(draw, "draw_number", line),
            )
    return records
