"""The columns in which a corrected table records a review."""

import contextlib

from torchl01.files.labels import loose_spelling
from torchl01.files.rows import ALL_SPLITS, RANDOM, SUSPECT, Record, Rows
from torchl01.files.table import Table


def take_review(rows: Rows, table: Table, labels: list[str], line_of_row: dict[int, int]) -> None:
    """Give the rows their lines' records. Any other row was added after the review."""
    if not table.has_review:
        return
    records = _records(table, labels)
    rows.records |= {row: records[line] for row, line in line_of_row.items() if line in records}
    # Where a column is filled throughout, a line without its cell has been appended.
    name = "first_round" if table.find(["first_round"]) else "index"
    cells, following = _cells(table, name), rows.next_round()
    firsts = _numbers(table, name) if name == "first_round" else [int(c != "") for c in cells]
    firsts = firsts if any(firsts) else [1] * len(table)
    splits = {rows.splits[row] for row in line_of_row}
    for row in range(len(rows)):
        first = (
            firsts[line_of_row[row]] if row in line_of_row else int(rows.splits[row] not in splits)
        )
        if (first or following) > 1:
            rows.first_rounds[row] = first or following


def keeps_own_labels(
    rows: Rows, table: Table, labels: list[str], line_of_row: dict[int, int]
) -> bool:
    """Whether this is a review of the labels that the rows have, so that added rows keep theirs."""
    if not table.has_review:
        return False
    earlier = _cells(table, "earlier_label")
    pairs = [(rows.labels[row], earlier[line] or labels[line]) for row, line in line_of_row.items()]
    same = sum(bool(own) and loose_spelling(own) == loose_spelling(theirs) for own, theirs in pairs)
    return same > 0.9 * len(pairs)


def _cells(table: Table, name: str) -> list[str]:
    """R writes NA in a column that has gaps."""
    return ["" if cell == "NA" else cell for cell in table.cells_under([name])] or [""] * len(table)


def _numbers(table: Table, name: str) -> list[int]:
    """Return a column of whole numbers, which pandas may write as 1.0, with 0 for none."""

    def whole_number(cell: str, line: int) -> int:
        with contextlib.suppress(ValueError):
            if float(cell or 0).is_integer() and float(cell or 0) >= 0:
                return int(float(cell or 0))
        raise ValueError(f"{table.where(line)}: {name} must be a whole number, not {cell!r}")

    return [whole_number(cell, line) for line, cell in enumerate(_cells(table, name))]


def _records(table: Table, labels: list[str]) -> dict[int, Record]:
    """Return the record of each line that has one. By hand, `checked_as` alone is enough."""
    kinds, splits, accepted = (
        _cells(table, n) for n in ("checked_as", "drawn_from", "accepted_label")
    )
    rounds, draws = _numbers(table, "review_round"), _numbers(table, "draw_number")
    earlier = table.cells_under(["earlier_label"]) or [""] * len(table)  # NA may be a class.
    records = {}
    for line, kind in enumerate(map(str.casefold, kinds)):
        if kind not in ("", SUSPECT, RANDOM):
            raise ValueError(
                f"{table.where(line)}: checked_as must be {SUSPECT}, {RANDOM} or empty, "
                f"not {kind!r}"
            )
        if kind or earlier[line] not in ("", "NA") or rounds[line]:
            records[line] = Record(
                checked_as=kind,
                earlier_label=earlier[line] or labels[line],
                round=rounds[line] or (1 if kind else 0),
                drawn_from=(splits[line] or ALL_SPLITS) if kind == RANDOM else "",
                draw_number=draws[line],
                accepted_label=accepted[line],
            )
    return records
