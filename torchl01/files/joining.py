"""Labelling embeddings or texts from another file, each label going to the row that it is for."""

import dataclasses
import re
from collections import defaultdict
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchl01.files import headings
from torchl01.files.archives import ARCHIVES, read_arrays
from torchl01.files.feature_archive import labels_of
from torchl01.files.flag_columns import with_one_hot_joined
from torchl01.files.label_forms import label_cells
from torchl01.files.labels import label_column, named_label_column, split_column
from torchl01.files.numbers import is_number
from torchl01.files.review_columns import keeps_own_labels, take_review
from torchl01.files.rows import Reading, Rows, require, short_list
from torchl01.files.spreadsheet import tidy
from torchl01.files.table import Table, as_cell, as_column
from torchl01.files.table_formats import read_table


class _Identity(NamedTuple):
    """Something that both files say of each row: an id, a file name or a text."""

    heading: str
    ours: list[str]
    theirs: list[str]


def join_labels(rows: Rows, source: Path, reading: Reading) -> str:
    """Label the rows from the file that `reading` names, and return its column's heading."""
    assert reading.labels is not None
    path = require(reading.labels, "the table")
    if path.suffix.lower() in ARCHIVES:
        table, reading = _table_of_arrays(path, reading), Reading()
    else:
        table = read_table(path, reading)
    asked = table.find([reading.label_column]) if reading.label_column else []
    if rows.label_column and not asked:  # It named the old labels, beside the features.
        reading = dataclasses.replace(reading, label_column=None)
    named = table.find(headings.LABELS) or asked
    # With as many rows as are needed, a header like pandas' "0" is a header.
    if table.header_line and not named and len(table) != len(rows) and _begins_with_a_label(table):
        table = table.without_header()
    table = with_one_hot_joined(table, reading)
    is_lone = len(table.header) == 1 and reading.label_column is None
    place = 0 if is_lone else label_column(table, reading)

    if identities := _shared_identities(rows, table, place):
        how = f"by {identities[0].heading!r}"
        line_of_row = _lines_by_identity(rows, table, identities)
    else:
        how, line_of_row = "in order", _lines_by_position(rows, table, source)
    rows.notes.append(f"labels from {table.path}, column {table.header[place]!r}, {how}")
    labels = label_cells(table, place, reading)
    if cells := rows.own_columns.get(rows.label_column or ""):
        rows.labels = list(map(tidy, cells))
    keeps = keeps_own_labels(rows, table, labels, line_of_row)
    if not (keeps or reading.is_one_of_several or (table.has_answers and not table.has_review)):
        for row in sorted(set(range(len(rows))) - set(line_of_row)) if identities else ():
            case = _described(identities, tuple(each.ours[row] for each in identities))
            rows.reject(f"rows without a line in {table.path.name}", case)
    rows.labels = _by_row(labels, line_of_row, rows.labels if keeps else [""] * len(rows))
    for row in rows.unusable:
        rows.lost_labels[row], rows.labels[row] = rows.labels[row], ""
    take_other_columns(rows, table, line_of_row, labels=place)
    take_review(rows, table, labels, line_of_row)
    return table.header[place]


def _table_of_arrays(path: Path, reading: Reading) -> Table:
    """Return an archive's labels, with any ids or texts beside them."""
    arrays = read_arrays(path)
    identities = (*headings.FILES, *headings.IDENTIFIERS, *headings.TEXTS)
    beside = [name for name in arrays if headings.plain(name) in identities]
    usual = [name for name in arrays if headings.plain(name) in (*headings.LABELS, "y")]
    names = usual or [name for name in arrays if name not in beside]
    names = [reading.label_column] if reading.label_column else names
    if len(names) != 1 or names[0] not in arrays:
        raise ValueError(
            f"name the labels in {path} with --label_column: it holds {short_list(arrays)}"
        )
    labels = labels_of(arrays[names[0]], str(path))
    columns = {
        name: labels_of(arrays[name], name) for name in beside if len(arrays[name]) == len(labels)
    }
    columns["label"] = labels
    lines = list(range(1, len(labels) + 1))
    return Table(path, list(columns), list(map(as_column, columns.values())), lines)


def _shared_identities(rows: Rows, table: Table, labels: int) -> list[_Identity]:
    """Return the ids, file names and texts that both files have; or else the index that they do."""
    own = {headings.plain(name): cells for name, cells in rows.own_columns.items()}
    others = table.others([labels])
    ids = [place for place in table.find(headings.FILES + headings.IDENTIFIERS) if place != labels]
    keys = [place for place in others if headings.names_an_id(table.header[place])]
    texts = [place for place in table.text_places(rows.text_columns) if place != labels]

    def paired(place: int, cells: list[str] | None) -> list[_Identity]:
        if not cells or not any(cells) or not any(theirs := table.cells(place)):
            return []
        return [_Identity(table.header[place], _comparable(cells), _comparable(theirs))]

    def by_heading(places: list[int]) -> list[_Identity]:
        return [
            each for p in places for each in paired(p, own.get(headings.plain(table.header[p])))
        ]

    def by_content(places: list[int], columns: list[list[str] | None]) -> list[_Identity]:
        """Under other headings, as "path" and "file", columns are the same if most cells are."""
        found = (each for place in places for cells in columns for each in paired(place, cells))
        return list(
            islice((e for e in found if 2 * len({*e.ours} & {*e.theirs}) > len({*e.theirs})), 1)
        )

    if table.has_review:  # Its `id` and `text` are those of the rows as they were read.
        ids, keys, texts = table.find(["id"]), [], table.find(["text"])
        found = by_content(ids, [rows.names, *own.values()]) or by_heading(ids)
        found += by_content(texts, [rows.texts, *own.values()]) or (
            paired(texts[0], rows.texts) if texts and rows.kind == "texts" else []
        )
        return found or _row_numbers(rows, table, table.find(["index"]))
    found = by_heading(list(dict.fromkeys(ids + keys))) or by_content(ids, [rows.names])
    found += by_heading(texts) or by_content(texts, [rows.texts])
    if table.has_answers and not found:
        ids = [place for place in ids + keys if "0" in _comparable(table.cells(place))]
        numbered = table.find([*headings.POSITIONS[1:4], *headings.ITEMS]) + ids
        if found := _row_numbers(rows, table, numbered):
            return found
        raise ValueError(
            f"{table.path} does not say which row each answer is for: it needs the rows' ids or "
            "texts, or a column 'row' that counts them from 0"
        )
    # An index that only counts a file's rows may have been made anew.
    indices = by_heading(table.find(headings.POSITIONS))
    return found or [each for each in indices if not (_counts(each.ours) or _counts(each.theirs))]


def _row_numbers(rows: Rows, table: Table, found: list[int]) -> list[_Identity]:
    """Take the first of some columns as positions. Lines appended without one go in order."""
    if not found or not any(cells := _comparable(table.cells(found[0]))):
        return []
    last = max(line for line, cell in enumerate(cells) if cell)
    cells[last + 1 :] = map(str, range(last + 1, len(cells)))
    return [_Identity(table.header[found[0]], list(map(str, range(len(rows)))), cells)]


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def _comparable(cells: list[str]) -> list[str]:
    """Spell cells alike whichever program saved them: 7.0 is 7, and any white space a space."""
    return [re.sub(r"^(\d+)\.0$", r"\1", " ".join(tidy(cell).split())) for cell in cells]


def _lines_by_identity(rows: Rows, table: Table, identities: list[_Identity]) -> dict[int, int]:
    """Pair each row with the line that agrees with it, and report the lines that find none.

    Rows that are alike go in order, which for a review's table is that of its index.
    """
    ours = list(zip(*(each.ours for each in identities), strict=True))
    theirs = list(zip(*(each.theirs for each in identities), strict=True))
    lines = list(range(len(table)))
    if table.has_review and (index := _numbers(table.cells_under(["index"]))):
        lines.sort(key=index.__getitem__)
    waiting = defaultdict(list)
    for row in reversed(range(len(rows))):
        waiting[ours[row]].append(row)
    repeated = [line for line in lines if len(waiting.get(theirs[line], ())) > 1]
    has_texts = any(
        headings.is_text(each.heading) or each.heading in rows.text_columns for each in identities
    )
    if repeated and not has_texts and ours != [theirs[line] for line in lines]:
        raise ValueError(
            f"{table.where(repeated[0])}: several rows have "
            f"{_described(identities, theirs[repeated[0]])}, and the two files are not in one "
            "order. Give each row an id of its own"
        )

    line_of_row = {}
    for line in lines:
        if waiting.get(key := theirs[line]):
            line_of_row[waiting[key].pop()] = line
        else:
            kind = "lines that repeat a row" if key in waiting else "lines that match no row"
            rows.reject(kind, f"{table.where(line)}: {_described(identities, key)}")
    return line_of_row


def _numbers(index: list[str]) -> list[int]:
    """Return an index's whole numbers, and -1 for its other cells."""
    return [int(cell) if cell.isdecimal() else -1 for cell in _comparable(index)]


def _described(identities: list[_Identity], key: tuple[str, ...]) -> str:
    pairs = zip(identities, key, strict=True)
    return ", ".join(f"{each.heading or 'index'} {cell[:40]!r}" for each, cell in pairs)


def _lines_by_position(rows: Rows, table: Table, source: Path) -> dict[int, int]:
    """Pair the rows in order, unless the table has another length or an index says otherwise."""
    count = len(rows)
    for place in table.find(headings.POSITIONS):
        theirs = _numbers(table.cells(place))
        ours = _numbers(rows.own_columns.get(table.header[place], [])) or sorted(theirs)
        if ours != theirs and sorted(ours) == sorted(theirs) and max(theirs) <= count:
            line = next(line for line, number in enumerate(theirs) if number != ours[line])
            raise ValueError(
                f"{table.where(line)}: by its index, the table is in another order than {source}, "
                "with which it shares no id. Sort it; or remove the index if the order is right"
            )
    lines = list(range(len(table)))
    if len(lines) != count and len(table.header) == 1 and table.header_line:
        # In a lone column an empty line is a missing label, if just that makes up the count.
        if table.lines and table.lines[-1] - (start := table.lines[0]) + 1 == count:
            return {line - start: place for place, line in enumerate(table.lines)}
        lines = [line for line, cell in enumerate(table.cells(0)) if cell]
    if len(lines) != count:
        raise ValueError(
            f"{table.path} has {len(table):,} labels and {source} has {count:,} rows, which pair "
            "by position. Head the column 'label', and remove any totals. To leave a row out, "
            "empty its label and keep another cell, such as an index. For several answers a "
            "row, add --annotator_column"
        )
    return dict(enumerate(lines))


def _begins_with_a_label(table: Table) -> bool:
    """Whether the first line is a row: its cell comes again below, or is a number as those are."""
    if len(table.header) > 1 and named_label_column(table, Reading()) is not None:
        return False
    first, cells = as_cell(table.header[-1]), table.cells(len(table.header) - 1)
    return first in cells or (is_number(first) and all(map(is_number, filter(None, cells[:9]))))


def _by_row(cells: list[str], line_of_row: dict[int, int], otherwise: list[str]) -> list[str]:
    return [
        cells[line_of_row[row]] if row in line_of_row else cell
        for row, cell in enumerate(otherwise)
    ]


def take_other_columns(
    rows: Rows, table: Table, line_of_row: dict[int, int], *, labels: int
) -> None:
    """Give each row what its line says beside its label, whose column is `labels`."""
    blank = [""] * len(rows)
    if not any(rows.names) and (ids := table.cells_under(headings.FILES + headings.IDENTIFIERS)):
        rows.names = _by_row(ids, line_of_row, blank)
    # In a folder, each split may have a table of its own.
    if (not rows.texts or rows.root) and (texts := table.cells_under(headings.TEXTS)):
        rows.texts = _by_row(texts, line_of_row, rows.texts or blank)
    if split := split_column(table, labels=labels):
        rows.splits = _by_row(split[1], line_of_row, rows.splits)
    for name, cells in table.own_columns().items():
        rows.own_columns[name] = _by_row(cells, line_of_row, rows.own_columns.get(name, blank))
