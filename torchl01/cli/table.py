"""CSV files whose names a spreadsheet shows as text, and that carry the user's own columns."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from torchl01.files import headings
from torchl01.files.rows import Rows
from torchl01.files.spreadsheet import as_text, as_value, tidy


def write_table(
    path: Path,
    header: Sequence[str],
    rows: Iterable[Sequence[str | float]],
    plain: bool,
    own: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Write the rows, and after each its cells of the user's `own` columns, as UTF-8 CSV.

    Unless `plain`, it has the byte-order mark and the apostrophes that Excel needs.
    """
    own = own or {}
    encoding = "utf-8" if plain else "utf-8-sig"
    guard_name, guard_value = (str, str) if plain else (as_text, as_value)
    with path.open("w", newline="", encoding=encoding, errors="backslashreplace") as file:
        csv.writer(file).writerow([*header, *map(guard_value, own)])
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for line, row in enumerate(rows):
            cells = [guard_name(c) if isinstance(c, str) else c for c in row]
            writer.writerow([*cells, *(guard_value(column[line]) for column in own.values())])


def own_columns(
    rows: Rows,
    chosen: Sequence[int],
    header: Sequence[str],
    written: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, list[str]]:
    """Return the chosen rows' cells of the user's columns that a table with this header lacks.

    A column whose heading is taken gets the prefix `input_`, unless it says the same as that one.
    `written` holds any columns of the table, for all rows, that are not as in `rows`.
    """
    same: dict[str, Sequence[object]] = {
        "index": range(len(rows)),
        "file": rows.names,
        "split": rows.splits,
        "text": rows.texts or [""] * len(rows),
        **(written or {}),
    }
    taken, found = set(map(headings.plain, header)), {}
    for name, cells in rows.own_columns.items():
        plain = headings.plain(name)
        ours = same.get(plain) if plain in taken else None
        if ours is not None and all(tidy(cells[r]) in ("", str(ours[r])) for r in chosen):
            continue
        while headings.plain(name) in taken or name in found:
            name = f"input_{name}"
        found[name] = [cells[row] for row in chosen]
    return found
