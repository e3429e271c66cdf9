"""A table from a text, Parquet, Excel or JSON Lines file, as named columns."""

import dataclasses
import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime, time
from itertools import chain, islice
from pathlib import Path
from typing import Any

from torchl01.extras import needs_extra
from torchl01.files import dialect, headings
from torchl01.files.decoding import read_text
from torchl01.files.review_columns import review_places
from torchl01.files.rows import Reading, require, short_list
from torchl01.files.spreadsheet import tidy

with needs_extra("cli"):
    import pyarrow as pa

_CHUNK = 2000
"""Rows that are turned into Arrow arrays at a time."""
_OPENING = 200
"""The lines among which the header is sought."""


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    columns: list[Any]
    """Arrow arrays. Those of a text file hold strings."""
    lines: list[int]
    """Where each row stands in the file."""
    header_line: int | None = None
    """None where the format has names of its own, so that the header cannot be a row."""
    gaps: tuple[int, ...] = ()
    """The lines among the rows that hold only separators."""
    index: Sequence[Any] = ()
    """The columns that were a DataFrame's index."""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, names: Iterable[str]) -> list[int]:
        """The columns that have one of these plain names, in the order of the names."""
        plain = list(map(headings.plain, self.header))
        return [place for name in names for place, each in enumerate(plain) if each == name]

    def cells(self, place: int) -> list[str]:
        return list(map(as_cell, self.columns[place].to_pylist()))

    def own_columns(self, without: Collection[int] = ()) -> dict[str, list[str]]:
        """Return the columns of single values as they were written, less a review's own."""
        if self.header == [str(number + 1) for number in range(len(self.header))]:
            return {}  # It has no header.
        found: dict[str, list[str]] = {}
        left_out = {*without, *review_places(self)}
        for place, (name, column) in enumerate(zip(self.header, self.columns, strict=True)):
            if place in left_out or pa.types.is_nested(column.type) or _holds_bytes(column):
                continue
            while name in found:
                name = f"input_{name}"
            found[name] = ["" if v is None or v != v else str(v) for v in column.to_pylist()]
        return found

    def reordered(self, order: list[int]) -> "Table":
        """With its rows in this order."""
        columns = [column.take(order) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=[self.lines[row] for row in order])

    def where(self, row: int) -> str:
        """Say where a row stands, for a message."""
        return f"{self.path.name}, {'line' if self.header_line else 'row'} {self.lines[row]}"

    def headless(self) -> "Table":
        """With its header as the first row, and its columns numbered from 1."""
        assert self.header_line is not None
        pairs = zip(self.header, self.columns, strict=True)
        columns = [pa.chunked_array([[first], *rest.chunks], pa.string()) for first, rest in pairs]
        numbers = [str(number + 1) for number in range(len(columns))]
        lines = [self.header_line, *self.lines]
        return dataclasses.replace(self, header=numbers, columns=columns, lines=lines)


def _holds_bytes(column: Any) -> bool:
    return pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)


def as_cell(value: Any) -> str:
    """Return a value as text, spelt the same whichever program stored it."""
    if isinstance(value, dict) and "path" in value:  # An image column of a Hugging Face data set.
        value = value["path"]
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return tidy(text)


def read_table(path: Path, reading: Reading) -> Table:
    """Read a table in any format, which is told by the first bytes since files get renamed."""
    if require(path, "the table").is_dir():
        raise ValueError(f"{path} is a folder, where a table is needed")
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return _parquet(path)
    if start == b"PK\x03\x04":
        return _from_records(path, _workbook(path), reading.label_column)
    if start in (b"\xd0\xcf\x11\xe0", b"\x93NUM") or start.startswith((b"\x1f\x8b", b"\x80")):
        raise ValueError(f"{path} is not a table that can be read: save it as CSV or .xlsx")
    text = read_text(path, reading.encoding)
    if path.suffix.lower() in (".jsonl", ".json"):
        return _json(path, text)
    with dialect.long_cells():
        records = dialect.records(text, path, reading.label_column)
        return _from_records(path, records, reading.label_column)


def _parquet(path: Path) -> Table:
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            table = parquet.ParquetFile(file).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"cannot read the Parquet file {path}: {error}") from error
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return Table(
        path=path,
        header=table.column_names,
        columns=table.columns,
        lines=list(range(1, len(table) + 1)),
        index=index,
    )


def _json(path: Path, text: str) -> Table:
    try:
        lines = [text] if text.lstrip().startswith("[") else text.split("\n")
        rows = [json.loads(line) for line in lines if line.strip()]
        rows = rows[0] if len(rows) == 1 and isinstance(rows[0], list) else rows
        rows = [row if isinstance(row, dict) else {"label": row} for row in rows]
        names = list(dict.fromkeys(chain.from_iterable(rows)))
        columns = [pa.chunked_array([[row.get(name) for row in rows]]) for name in names]
    except (ValueError, pa.ArrowException) as error:
        raise ValueError(f"{path} must hold a JSON object for each row: {error}") from error
    return Table(path=path, header=names, columns=columns, lines=list(range(1, len(rows) + 1)))


def _workbook(path: Path) -> Iterator[dialect.Record]:
    with needs_extra("cli"):
        import openpyxl
    try:
        with path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, data_only=True).worksheets
    except Exception as error:  # Any zip archive gets this far, and may fail with any type.
        raise ValueError(f"cannot read {path} as an Excel workbook: {error}") from error
    filled = [sheet for sheet in sheets if sheet.max_row > 1 and sheet.sheet_state == "visible"]
    named = [s for s in filled if any(map(_has_labels, islice(s.values, _OPENING)))] or filled
    if len(named) != 1:
        titles = short_list(sheet.title for sheet in named) or "none"
        raise ValueError(f"{path} needs one sheet with a table, and has {titles}: save one as CSV")
    for line, values in enumerate(named[0].values, 1):
        yield line, ["" if value is None else str(value) for value in values]


def _has_labels(values: Sequence[Any]) -> bool:
    return any(headings.plain(str(value)) in headings.LABELS for value in values)


def _from_records(path: Path, found: Iterator[dialect.Record], expected: str | None) -> Table:
    """Find the header among the lines, and gather the rows below it into columns of strings."""
    start = list(islice(found, _OPENING))
    if not (opening := [record for record in start if dialect.width(record[1])]):
        raise ValueError(f"{path} is empty")
    place = dialect.find_header([cells for _, cells in opening], expected)[0]
    header_line, header = opening[place]
    below = [cells for _, cells in opening[place + 1 :]]
    longer = len(below) > 2 and all(dialect.width(cells) > len(header) for cells in below)
    if longer and all(cells[0] == str(number) for number, cells in enumerate(below, 1)):
        header = ["", *header]  # R numbers its rows, under no heading.
    size, lines, empty = len(header), list[int](), list[int]()

    def rows() -> Iterator[list[str]]:
        for line, cells in chain((each for each in start if each[0] > header_line), found):
            if dialect.width(cells) > size:
                raise ValueError(
                    f"line {line} of {path} has {dialect.width(cells)} cells and its header "
                    f"{size}: quote any text or number that holds the separator"
                )
            # A lone column's missing value is written as "", and joined files repeat their header.
            if not (dialect.width(cells) or len(cells) == size == 1):
                empty.extend([line] if cells else [])
            elif size == 1 or cells != header or not _has_labels(header):
                lines.append(line)
                yield cells[:size] + [""] * (size - len(cells))

    parts: list[list[Any]] = [[] for _ in header]
    body = rows()
    while chunk := list(islice(body, _CHUNK)):
        for part, column in zip(parts, zip(*chunk, strict=True), strict=True):
            part.append(pa.array(column, pa.string()))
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
    )
