"""CSV files whose names a spreadsheet shows as text."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchl01.files.spreadsheet import as_text


def write_table(
    path: Path,
    header: Sequence[str],
    rows: Iterable[Sequence[str | float]],
    plain: bool,
    column_limit: int | None = None,
) -> None:
    """Write the first `column_limit` columns, by default all, as UTF-8 CSV.

    Unless `plain`, it has the byte-order mark and the apostrophes that Excel needs.
    """
    encoding = "utf-8" if plain else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding, errors="backslashreplace") as file:
        csv.writer(file).writerow(header[:column_limit])
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            writer.writerow(
                as_text(c) if isinstance(c, str) and not plain else c for c in row[:column_limit]
            )
