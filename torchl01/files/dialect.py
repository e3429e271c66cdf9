"""Which character parts the cells of a text table, and which line is its header."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from torchl01.files import headings
from torchl01.files.decoding import Lines

Record = tuple[int, list[str]]
"""A line's number, and its cells."""

_SEPARATORS = "\t;|, "
"""A comma is also a decimal mark and a space is in any text, so they lose ties."""
_SAMPLE = 200
"""The lines from which the separator is judged."""
_SAMPLE_CHARACTERS = 200_000
_LONGEST_TITLE = 20
"""The most lines that may stand above the header."""
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|nan", re.IGNORECASE)
_KNOWN = {
    *(*headings.LABELS, *headings.OTHER_LABELS, *headings.FILES, *headings.TEXTS),
    *("id", "index", "imageid"),
} - {"y"}


@contextlib.contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell's length for the block. Read `records` within it."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def records(source: Lines, path: Path, expected: str | None) -> Iterator[Record]:
    """Every line, the empty ones too. `expected` is a heading that the user named."""
    declared = re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', next(_tidied(source()), ""))

    def lines() -> Iterator[str]:
        found = _tidied(source())
        return chain(["\n"], islice(found, 1, None)) if declared else found

    if declared:
        separator = declared[1]
    else:
        start = _opening(lines())
        separator = max(_SEPARATORS, key=lambda each: _merit(start, each, expected))
    quoting = csv.QUOTE_MINIMAL
    if any('"' in line for line in lines()) and (line := _open_quote(lines(), separator)):
        if separator != "\t":
            raise ValueError(f"line {line} of {path} opens a quotation mark and does not close it")
        quoting = csv.QUOTE_NONE  # Tab-separated text is often written without any quoting.
    return _split(lines(), separator, quoting=quoting)


def _tidied(lines: Iterable[str]) -> Iterator[str]:
    for number, line in enumerate(lines):
        if line.endswith("\r\r\n"):  # As Python's csv writes a Windows file in text mode.
            line = line[:-3] + "\n"
        if number == 0:
            line = re.sub(r"\A# +", "", line)  # NumPy's header.
        elif line.isspace() and line.endswith("\n"):
            line = line.lstrip(" \t")
        # Old Macs end their lines in a lone carriage return.
        yield from io.StringIO(line, newline="") if "\r" in line[:-2] else [line]


def _opening(lines: Iterable[str]) -> list[str]:
    """Return the lines from which the separator is judged. Of very long ones, a few do."""
    found, size = list[str](), 0
    for line in islice(lines, _SAMPLE):
        found.append(line)
        if (size := size + len(line)) > _SAMPLE_CHARACTERS and len(found) > _LONGEST_TITLE:
            break
    return found


def _split(lines: Iterable[str], separator: str, **options: int) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, **options)  # type: ignore[arg-type]
    line = 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _open_quote(lines: Iterable[str], separator: str) -> int | None:
    """The line of a stray quotation mark, which would swallow the rows after it."""
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 0
    while True:
        try:
            next(reader)
        except StopIteration:
            return None
        except csv.Error:
            if reader.line_num > last + 1:
                return last + 1
        last = reader.line_num


def width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that holds something."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def find_header(rows: Sequence[Sequence[str]], expected: str | None) -> tuple[int, int]:
    """The header's place among the first rows that are not empty, and its known headings.

    A row with such headings is the header, or else the first that is as wide as most.
    """
    usual = max(Counter(map(width, rows)).items(), key=lambda each: each[::-1])[0]
    known = _KNOWN | ({headings.plain(expected)} if expected else set())
    cells = [[headings.plain(cell) for cell in row] for row in rows[:_LONGEST_TITLE]]
    repeats = Counter(cell for row in cells for cell in set(row))

    def merit(place: int) -> tuple[int, bool, bool]:
        filled = sum(bool(cell.strip()) for cell in rows[place])
        if filled < min(usual, 2) and not (usual == 2 and cells[place][0] == ""):
            return 0, False, False  # A title. One empty corner is how pandas heads its index.
        found = [c for c in cells[place] if c in known and (repeats[c] < 3 or c == "label")]
        if usual == 1 and filled == 1 and place:  # In a lone column, "text" may be a class.
            found = [c for c in found if c in (*headings.LABELS, headings.plain(expected or ""))]
        return len(found), "label" in found, width(rows[place]) >= usual

    place = max(range(len(cells)), key=merit)
    return place, merit(place)[0]


def _merit(start: list[str], separator: str, expected: str | None) -> tuple[float, ...]:
    """Score a separator on the start of the text, as a tuple of which the highest wins."""
    rows = [cells for _, cells in _split(start, separator) if width(cells)]
    if not rows:
        return False, False, 0, 0
    place, known = find_header(rows, expected)
    header, body = rows[place], rows[place + 1 :] or rows
    share = sum(width(row) <= len(header) and len(row) >= width(header) for row in body) / len(body)
    if separator == " " and not all(map(_parted_by_spaces, body)):
        return False, False, 0, 0
    return known > 0, width(header) > 1 and (known > 0 or share > 0.5), share, not header[-1]


def _parted_by_spaces(cells: list[str]) -> bool:
    """Whether these are numbers, or a file and its label, and not the words of a phrase."""
    words = sum(not _NUMBER.fullmatch(cell) for cell in cells if cell)
    named = len(cells) == 2 and re.search(r"\.[A-Za-z]{3,4}$", cells[0])
    return bool(named) or words <= (1 if len(cells) > 2 else 0)
