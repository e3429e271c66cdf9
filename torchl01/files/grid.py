"""From lines of cells, as in a text file or a sheet, to a table below the header among them."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchl01.files import headings
from torchl01.files.rows import SAMPLE_ROWS
from torchl01.files.separated import Record
from torchl01.files.table import Table

_LONGEST_TITLE = 20
"""The most lines that may stand above the header."""
_KNOWN = {
    *(*headings.LABELS, *headings.OTHER_LABELS, *headings.FILES, *headings.TEXTS),
    *("id", "index", "imageid"),
} - {"y"}
_CHUNK_BYTES = 5_000_000
"""Of cells as Python's strings, which take many times what Arrow's do."""
_JOINED_CHUNKS = 16
"""In a wide table a chunk has few rows, and each array's own bookkeeping would outweigh them."""


def table_of_records(
    path: Path, found: Iterator[Record], *, expected: str | None, separator: str = ""
) -> Table:
    """Find the header among the lines, and gather the rows below it into columns of strings.

    `expected` is a heading that the user named.
    """
    start = list(islice(found, SAMPLE_ROWS))
    if not (opening := [record for record in start if _width(record[1])]):
        raise ValueError(f"{path} is empty")
    place = _find_header([cells for _, cells in opening], expected)
    header_line, header = opening[place]
    below = [cells for _, cells in opening[place + 1 :]]
    longer = len(below) > 2 and all(_width(cells) > len(header) for cells in below)
    if longer and all(cells[0] == str(number) for number, cells in enumerate(below, 1)):
        header = ["", *header]  # R numbers its rows, under no heading.
    size, lines, empty = len(header), list[int](), list[int]()

    def rows() -> Iterator[list[str]]:
        for line, cells in chain((each for each in start if each[0] > header_line), found):
            if _width(cells) > size:
                raise ValueError(
                    f"line {line} of {path} has {_width(cells)} cells and its header "
                    f"{size}: quote any text or number that holds the separator"
                )
            # A lone column's missing value is written as "", and joined files repeat their header.
            if not (_width(cells) or len(cells) == size == 1):
                empty.extend([line] if cells else [])
            elif size == 1 or cells != header or not headings.has_label(header):
                lines.append(line)
                yield cells[:size] + [""] * (size - len(cells))

    parts: list[list[Any]] = [[] for _ in header]
    for number, chunk in enumerate(_chunks(rows()), 1):
        for part, column in zip(parts, zip(*chunk, strict=True), strict=True):
            part.append(pa.array(column, pa.string()))
            if number % _JOINED_CHUNKS == 0:
                part[-_JOINED_CHUNKS:] = [pa.concat_arrays(part[-_JOINED_CHUNKS:])]
    columns = [pa.chunked_array(part, pa.string()) for part in parts]
    names = [name.strip() for name in header]
    used = [i for i in range(size) if names[i] or any(map(str.strip, columns[i].to_pylist()))]
    gaps = tuple(line for line in empty if lines and lines[0] < line < lines[-1])
    return Table(
        path=path,
        header=[names[i] for i in used],
        columns=[columns[i] for i in used],
        lines=lines,
        header_line=header_line,
        gaps=gaps,
        unit="line",
        separator=separator,
    )


def _chunks(rows: Iterator[list[str]]) -> Iterator[list[list[str]]]:
    chunk, size = [], 0
    for cells in rows:
        chunk.append(cells)
        size += sum(map(len, cells)) + sys.getsizeof("") * len(cells)
        if size > _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that holds something."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _find_header(rows: Sequence[Sequence[str]], expected: str | None) -> int:
    """The header's place among the first rows that are not empty.

    A row with known headings is the header, or else the first that is as wide as most.
    """
    usual = max(Counter(map(_width, rows)).items(), key=lambda each: each[::-1])[0]
    known = _KNOWN | ({headings.plain(expected)} if expected else set())
    cells = [[headings.plain(cell) for cell in row] for row in rows[:_LONGEST_TITLE]]
    repeats = Counter(cell for row in cells for cell in set(row))

    def score(place: int) -> tuple[int, bool, bool]:
        filled = sum(bool(cell.strip()) for cell in rows[place])
        if filled < min(usual, 2) and not (usual == 2 and cells[place][0] == ""):
            return 0, False, False  # A title. One empty corner is how pandas heads its index.
        found = [c for c in cells[place] if c in known and (repeats[c] < 3 or c == "label")]
        if usual == 1 and filled == 1 and place:  # In a lone column, "text" may be a class.
            found = [c for c in found if c in (*headings.LABELS, headings.plain(expected or ""))]
        return len(found), "label" in found, _width(rows[place]) >= usual

    return max(range(len(cells)), key=score)
