"""CSV files whose names a spreadsheet shows as text."""

import calendar
import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

# Letters that a spreadsheet accepts inside a number, a date or a time: 1e5, MARCH1, 3 pm.
_NUMERIC_WORDS = {
    *(name.lower() for name in (*calendar.month_name[1:], *calendar.month_abbr[1:])),
    *("sept", "e", "a", "p", "am", "pm", "t", "z", "年", "月", "日"),
}


def as_text(name: str) -> str:
    """Put an apostrophe before a name that would turn into a formula, number, date or truth value.

    A name that starts with an apostrophe gets one too, so removing one always restores the name.
    """
    if not re.match(r"[\w./\\]", name) or name.strip().lower() in ("true", "false"):
        return f"'{name}"
    words = re.findall(r"[^\W\d_]+", name.lower())
    if re.search(r"\d", name) and "_" not in name and _NUMERIC_WORDS.issuperset(words):
        return f"'{name}"
    return name


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[str | float]], plain: bool
) -> None:
    """Write UTF-8 CSV; unless ``plain``, with the byte-order mark and guards that Excel needs."""
    encoding = "utf-8" if plain else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding, errors="backslashreplace") as file:
        csv.writer(file).writerow(header)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            writer.writerow(as_text(c) if isinstance(c, str) and not plain else c for c in row)
