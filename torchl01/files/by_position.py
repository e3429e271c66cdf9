"""Labelling embeddings from a table or an array whose rows are in the same order."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

from torchl01.files import headings
from torchl01.files.archives import ARCHIVES, Array, read_arrays
from torchl01.files.label_forms import label_cells, with_one_hot_joined
from torchl01.files.labels import label_column, named_label_column, split_column, text_column
from torchl01.files.numbers import is_number
from torchl01.files.review_columns import has_review, read_records
from torchl01.files.rows import Reading, Rows, require, short_list
from torchl01.files.table import Table, as_cell
from torchl01.files.table_formats import read_table
from torchl01.linalg.sparse import SparseRows


def labels_of(array: Array, name: str) -> list[str]:
    """Return the labels in an array of one value a row, or of one-hot rows."""
    if isinstance(array, SparseRows):
        array = array.to_dense()
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    elif array.ndim == 2 and ((array == 0) | (array == 1)).all() and (array.sum(1) == 1).all():
        array = (array * 1).argmax(1)
    elif array.ndim == 2 and ((array == 0) | (array == 1)).all() and (array.sum(1) > 1).any():
        raise ValueError(f"{name} is multi-label, and these commands need one label for each row")
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {tuple(array.shape)}, and must hold one label a row")
    if isinstance(array, np.ndarray) and array.dtype.kind == "M":
        array = array.astype("datetime64[us]")
    elif isinstance(array, np.ndarray) and array.dtype.kind == "f":
        array = array.astype(str).astype(float)  # So that a float32 0.1 is 0.1.
    return list(map(as_cell, array.tolist()))


def label_by_position(rows: Rows, source: Path, reading: Reading) -> str:
    """Label the rows from the file that `reading` names, and return its column's heading."""
    assert reading.labels is not None
    path = require(reading.labels, "the table")
    if path.suffix.lower() in ARCHIVES:
        labels, heading = _from_archive(path, reading), ""
        rows.notes.append(f"labels from {path}")
    else:
        labels, heading = _from_table(rows, read_table(path, reading), reading)
    if len(labels) != len(rows):
        raise ValueError(
            f"{path} has {len(labels):,} labels and {source} has {len(rows):,} rows, which pair by "
            "position. Head the column 'label', and remove any totals. To leave a row out, empty "
            "its label and keep another cell, such as an index"
        )
    rows.labels = ["" if row in rows.unusable else label for row, label in enumerate(labels)]
    rows.lost_labels = {row: labels[row] for row in rows.unusable}
    return heading


def _from_archive(path: Path, reading: Reading) -> list[str]:
    arrays = read_arrays(path)
    usual = [name for name in arrays if headings.plain(name) in (*headings.LABELS, "y")]
    names = [reading.label_column] if reading.label_column else usual or list(arrays)
    if len(names) != 1 or names[0] not in arrays:
        raise ValueError(
            f"name the labels in {path} with --label_column: it holds {short_list(arrays)}"
        )
    return labels_of(arrays[names[0]], str(path))


def _from_table(rows: Rows, table: Table, reading: Reading) -> tuple[list[str], str]:
    asked = table.find([headings.plain(reading.label_column)]) if reading.label_column else []
    if rows.label_column and not asked:  # It named the old labels, beside the features.
        reading = dataclasses.replace(reading, label_column=None)
    named = table.find(headings.LABELS) or asked
    # With as many rows as are needed, a header like pandas' "0" is a header.
    if table.header_line and not named and len(table) != len(rows) and _begins_with_a_label(table):
        table = table.headless()
    table = with_one_hot_joined(_unsorted(table), reading)
    place = _place(table, reading)
    labels, heading = label_cells(table, place), table.header[place]
    rows.notes.append(f"labels from {table.path}, column {heading!r}, in order")
    if len(labels) != len(rows):
        lone = len(table.header) == 1 and table.header_line
        return _with_gaps(table, labels, len(rows)) if lone else labels, heading

    names = next((table.cells(p) for p in table.find(headings.FILES + headings.IDENTIFIERS)), None)
    counts = [str(row) for row in range(len(rows))]
    orders = [(table.cells(p), counts) for p in table.find(headings.POSITIONS)]
    orders.append((names or [], rows.names))
    if any(theirs != ours and sorted(theirs) == sorted(ours) for theirs, ours in orders):
        message = f"{table.path} seems to have been sorted, but its rows pair by position"
        warnings.warn(message, stacklevel=2)
    rows.names = names or rows.names
    if rows.kind != "texts":
        rows.texts = text_column(table) or rows.texts
    rows.own_columns |= table.own_columns()
    rows.records = read_records(table, labels)
    if split := split_column(table):
        rows.splits = split[1]
    return labels, heading


def _unsorted(table: Table) -> Table:
    """Put a corrected table back in the order of its `index`, in case a spreadsheet sorted it."""
    if len(table) and has_review(table) and (found := table.find(["index"])):
        lines = {cell: line for line, cell in enumerate(table.cells(found[0]))}
        if all(str(row) in lines for row in range(len(table))):
            return table.reordered([lines[str(row)] for row in range(len(table))])
    return table


def _place(table: Table, reading: Reading) -> int:
    """Find the column of labels. A lone column holds them whatever it is called."""
    if len(table.header) == 1 and reading.label_column is None:
        return 0
    return label_column(table, reading)


def _begins_with_a_label(table: Table) -> bool:
    """Whether the first line is a row: its cell comes again below, or is a number as those are."""
    if len(table.header) > 1 and named_label_column(table, Reading()) is not None:
        return False
    first, cells = as_cell(table.header[-1]), table.cells(len(table.header) - 1)
    return first in cells or (is_number(first) and all(map(is_number, filter(None, cells[:9]))))


def _with_gaps(table: Table, labels: list[str], count: int) -> list[str]:
    """In a lone column an empty line is a missing label, if just that makes up the count."""
    if len(labels) > count:
        return list(filter(None, labels)) if sum(map(bool, labels)) == count else labels
    if not table.lines or table.lines[-1] - (start := table.header_line or 0) != count:
        return labels
    by_line = dict(zip(table.lines, labels, strict=True))
    return [by_line.get(start + 1 + row, "") for row in range(count)]
