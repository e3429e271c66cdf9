"""Reading a table in any format, and here Excel's."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from torchl01.extras import needs_extra
from torchl01.files import folders, grid, headings, hugging_face, separated
from torchl01.files.annotation_tools import apply_export_rules
from torchl01.files.answers import merge_answers
from torchl01.files.archives import unpacked_size
from torchl01.files.json_table import read_json
from torchl01.files.rows import SAMPLE_ROWS, Reading, require, require_room, short_list
from torchl01.files.table import Table
from torchl01.files.text_file import find_encoding, read_lines

_WORKBOOK_GROWTH = 10
"""A workbook in memory takes about so many times its unpacked size."""


def read_table(path: Path, reading: Reading) -> Table:
    """Read a table in any format, by the rules of any tool that exported it."""
    table = _as_stored(path, reading)
    ignored = [place for place, name in enumerate(table.header) if name in reading.ignored_columns]
    return merge_answers(apply_export_rules(table.without(ignored)), reading)


def _as_stored(path: Path, reading: Reading) -> Table:
    """The format is told by the first bytes, since files get renamed."""
    if require(path, "the table").is_dir():
        if shards := folders.find_shards(path):
            return hugging_face.read_shards(path, shards)
        raise ValueError(f"{path} is a folder, where a table is needed")
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1" or path.suffix.lower() == ".arrow":
        return hugging_face.read_file(path)
    if start == b"PK\x03\x04":
        return grid.table_of_records(path, _workbook(path), expected=reading.label_column)
    if start in (b"\xd0\xcf\x11\xe0", b"\x93NUM") or start.startswith((b"\x1f\x8b", b"\x80")):
        raise ValueError(f"{path} is not a table that can be read: save it as CSV or .xlsx")
    require_room(path, path.stat().st_size)
    encoding = find_encoding(path, reading.encoding)
    if path.suffix.lower() in (".jsonl", ".json"):
        return read_json(path, read_lines(path, encoding))
    separator = separated.find_separator(path, encoding)
    records = separated.records(path, encoding, separator)
    return grid.table_of_records(path, records, expected=reading.label_column, separator=separator)


def _workbook(path: Path) -> Iterator[separated.Record]:
    with needs_extra("cli"):
        import openpyxl
    require_room(path, _WORKBOOK_GROWTH * unpacked_size(path))
    try:
        with path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, data_only=True).worksheets
    except Exception as error:  # Any zip archive gets this far, and may fail with any type.
        raise ValueError(f"cannot read {path} as an Excel workbook: {error}") from error
    filled = [sheet for sheet in sheets if sheet.max_row > 1 and sheet.sheet_state == "visible"]
    headed = [s for s in filled if any(map(headings.has_label, islice(s.values, SAMPLE_ROWS)))]
    named = headed or filled
    if len(named) != 1:
        titles = short_list(sheet.title for sheet in named) or "none"
        raise ValueError(f"{path} needs one sheet with a table, and has {titles}: save one as CSV")
    sheet = named[0]
    for merged in list(sheet.merged_cells.ranges):  # It speaks for every row that it spans.
        sheet.unmerge_cells(merged.coord)
        value = sheet.cell(merged.min_row, merged.min_col).value
        for row in range(merged.min_row, merged.max_row + 1):
            sheet.cell(row, merged.min_col, value)
    for line, values in enumerate(sheet.values, 1):
        yield line, ["" if value is None else str(value) for value in values]
