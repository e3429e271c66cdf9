"""Labelling images from a table of their names."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from torchl01.files import headings
from torchl01.files.flag_columns import with_one_hot_joined
from torchl01.files.joining import take_other_columns
from torchl01.files.label_forms import label_cells
from torchl01.files.labels import (
    label_column,
    named_label_column,
    respell_earlier_labels,
    split_column,
    unify,
)
from torchl01.files.pairing import FileFinder
from torchl01.files.review_columns import keeps_own_labels, take_review
from torchl01.files.rows import SAMPLE_ROWS, Reading, Rows, short_list
from torchl01.files.splits import parse_name
from torchl01.files.table import Table, as_cell
from torchl01.files.table_formats import read_table


def label_from_table(
    rows: Rows, scope: Sequence[int], path: Path, reading: Reading, optional: bool
) -> None:
    """Label the images in `scope`. A split that the table never mentions stays as it is.

    An `optional` table may lack labels, as the list of a competition's test images does.
    """
    assert rows.root is not None
    table = read_table(path, reading)
    finder = FileFinder(rows.root, [Path(rows.names[row]) for row in scope])
    if table.header_line and any(finder.find(as_cell(cell))[0] for cell in table.header):
        table = table.without_header()
    table = with_one_hot_joined(table, reading)
    guessed = optional and named_label_column(table, reading) is None
    if guessed and len(table.header) != 2:
        return
    files = _file_column(table, finder, reading, rows)
    place = label_column(table, reading, [files])
    cells, labels = table.cells(files), label_cells(table, place, reading)
    known = {"", *rows.labels}
    if not known.issuperset(labels):  # The names of class folders stand as they are.
        labels = unify(labels, reading)
    if guessed and not known & set(labels) - {""}:
        return
    splits = split_column(table, labels=place)
    rows.tables.append(path)
    rows.notes.append(f"labels from {path}, column {table.header[place]!r}")

    found = [finder.find(cell) for cell in cells]
    exact = {places[0] for places, whole in found if whole and len(places) == 1}
    role, first = parse_name(path.stem)[0] or "train", dict[int, int]()
    # If splits number their files alike, a name without a folder means one in the table's split.
    alike = any(len({rows.splits[scope[each]] for each in places}) > 1 for places, _ in found)
    for line, (places, whole) in enumerate(found):
        named = [scope[each] for each in places if whole or each not in exact]
        if alike and (len(named) > 1 or not {"/", "\\"} & set(cells[line])):
            wanted = splits[1][line] if splits else role
            named = [row for row in named if rows.splits[row] == wanted]
        if len(named) > 1:
            named = [row for row in named if rows.labels[row] == labels[line]] or named
        case = f"{cells[line]!r} ({table.where(line)})"
        if not named:
            rows.reject("rows without a file", case)
        elif len(named) > 1:
            candidates = short_list((rows.names[row] for row in named), 3)
            rows.reject("rows that fit several files, and need the folder", f"{case}: {candidates}")
        elif labels[earlier := first.setdefault(named[0], line)] != labels[line]:
            case += f" is {labels[line]!r}, and {labels[earlier]!r} at {table.lines[earlier]}"
            rows.reject("files with two labels", case, named[0])

    covered = {rows.splits[row] for row in first}
    keeps = keeps_own_labels(rows, table, labels, first)
    for row in scope:
        if row in first or rows.splits[row] not in covered or keeps:
            continue
        if reading.is_one_of_several:
            rows.labels[row] = ""
        else:
            rows.reject("files without a row", rows.names[row], row)
    if others := {rows.splits[r] for r in scope if rows.labels[r] and r not in first} - covered:
        message = (
            f"{path} names no {short_list(sorted(others))} image, so their folders label those"
        )
        warnings.warn(message, stacklevel=2)
    for row, line in first.items():
        rows.labels[row] = "" if row in rows.unusable else labels[line]
    take_other_columns(rows, table, first, labels=place)
    take_review(rows, table, labels, first)
    respell_earlier_labels(rows, reading)


def _file_column(table: Table, finder: FileFinder, reading: Reading, rows: Rows) -> int:
    """The column that names the most images. Numbers that count the rows name some by chance."""
    step = len(table) // SAMPLE_ROWS + 1
    taken = {named_label_column(table, reading), *table.find(headings.POSITIONS)}
    places = table.find(headings.FILES) or table.others(taken)

    def score(place: int) -> tuple[int, int]:
        cells = {cell for cell in table.cells(place)[::step] if finder.find(cell)[0]}
        return len(cells), sum("." in cell for cell in cells)

    best = max(places, key=score, default=None)
    if best is None or not score(best)[0]:
        first = [f"{table.header[p]}: {table.cells(p)[0]!r}" for p in places[:4] if len(table)]
        raise ValueError(
            f"no column of {table.path} names the images in {rows.root}, such as "
            f"{Path(rows.names[0]).name}. It needs a column 'file', and has "
            f"{short_list(first or map(repr, table.header))}"
        )
    return best
