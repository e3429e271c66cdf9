"""The columns in which a corrected table records a review."""

import contextlib

from torchl01.files import headings
from torchl01.files.rows import ALL_SPLITS, RANDOM, SUSPECT, Record
from torchl01.files.table import Table


def read_records(table: Table, labels: list[str]) -> dict[int, Record]:
    """Return the record of each line that has one. By hand, `checked_as` alone is enough."""
    if not table.has_review:
        return {}
    places = [table.find([headings.plain(name)]) for name in headings.REVIEW]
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
