"""Reading a table in any format; here, those of separated text and of Excel."""

import contextlib
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from torchl01.extras import needs_extra
from torchl01.files import dialect, folders, headings, hugging_face, label_studio
from torchl01.files.decoding import open_lines
from torchl01.files.json_table import read_json
from torchl01.files.rows import Reading, require, require_room, short_list
from torchl01.files.table import Table

with needs_extra("cli"):
    import pyarrow as pa

_CHUNK_BYTES = 5_000_000
"""Of cells as Python's strings, which take many times what Arrow's do."""
_BYTES_PER_STRING = 60
_JOINED_CHUNKS = 16
"""In a wide table a chunk has few rows, and each array's own bookkeeping would outweigh them."""
_OPENING = 200
"""The lines among which the header is sought."""
_WORKBOOK_GROWTH = 10
"""A workbook in memory takes about so many times its unpacked size."""


def read_table(path: Path, reading: Reading) -> Table:
    """Read a table in any format, which is told by the first bytes since files get renamed."""
    if require(path, "the table").is_dir():
        if shards := folders.find_shards(path):
            return hugging_face.read_shards(path, shards)
        raise ValueError(f"{path} is a folder, where a table is needed")
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1" or path.suffix.lower() == ".arrow":
        return hugging_face.read_file(path)
    if start == b"PK\x03\x04":
        return _from_records(path, _workbook(path), reading.label_column)
    if start in (b"\xd0\xcf\x11\xe0", b"\x93NUM") or start.startswith((b"\x1f\x8b", b"\x80")):
        raise ValueError(f"{path} is not a table that can be read: save it as CSV or .xlsx")
    require_room(path, path.stat().st_size)
    lines = open_lines(path, reading.encoding)
    if path.suffix.lower() in (".jsonl", ".json"):
        return label_studio.with_label_hint(read_json(path, lines))
    with dialect.long_cells():
        records = dialect.records(lines, path, reading.label_column)
        return label_studio.with_label_hint(_from_records(path, records, reading.label_column))


def _workbook(path: Path) -> Iterator[dialect.Record]:
    with needs_extra("cli"):
        import openpyxl
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as packed:
        require_room(path, _WORKBOOK_GROWTH * sum(each.file_size for each in packed.infolist()))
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


def _chunks(rows: Iterator[list[str]]) -> Iterator[list[list[str]]]:
    chunk, size = [], 0
    for cells in rows:
        chunk.append(cells)
        size += sum(map(len, cells)) + _BYTES_PER_STRING * len(cells)
        if size > _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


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
    )
