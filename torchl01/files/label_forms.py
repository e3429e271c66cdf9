"""Labels that are no plain names: lists of them, and a column of 0 and 1 for each class."""

import ast
import contextlib
import dataclasses
import re
import warnings
from collections.abc import Collection
from typing import Any

import pyarrow as pa

from torchl01.files import headings
from torchl01.files.labels import named_label_column, unclaimed_columns
from torchl01.files.rows import Reading, short_list
from torchl01.files.table import Table, as_cell, is_nested

ROBOFLOW_TABLE = "_classes.csv"
NO_CLASS = ("unlabeled", "unlabelled")
"""Roboflow's class for the images that have none."""
_FLAGS = {"0": False, "1": True, "0.0": False, "1.0": True, "false": False, "true": True}
_WRITTEN_LIST = re.compile(r"""\[['"].*['"]\]|\[\]|\{"choices": *\[.*\]\}""")


def label_cells(table: Table, place: int) -> list[str]:
    """Return a column's labels. A list of one label is that label."""
    lists = [_as_list(value) for value in table.columns[place].to_pylist()]
    widths = {len(each) for each in lists}
    if len(widths) == 1 and min(widths) > 1 and all(v in (0, 1) for each in lists for v in each):
        lists = [[number for number, flag in enumerate(each) if flag] for each in lists]
    labels = _one_each(table, [[as_cell(value) for value in each] for each in lists])
    _warn_of_joined_labels(labels)
    return labels


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str) and _WRITTEN_LIST.fullmatch(value):
        with contextlib.suppress(ValueError, SyntaxError, RecursionError, MemoryError):
            value = ast.literal_eval(value)
    if isinstance(value, dict) and "choices" in value:
        value = value["choices"]
    return value if isinstance(value, list) else [value]


def _one_each(table: Table, labels: list[list[str]]) -> list[str]:
    if several := [row for row, each in enumerate(labels) if len(set(each)) > 1]:
        raise ValueError(
            f"{table.path} is multi-label: {len(several):,} of its {len(table):,} rows have "
            f"several labels, such as {short_list(labels[several[0]])} at "
            f"{table.where(several[0])}. These commands need one label for each row. In Python, "
            "solve_batch fits a classifier for each label"
        )
    return [each[0] if each else "" for each in labels]


def _warn_of_joined_labels(labels: list[str]) -> None:
    classes = set(labels) - {""}
    parts = {name: [part.strip() for part in re.split("[;|,]", name)] for name in sorted(classes)}
    joined = [name for name, each in parts.items() if len(each) > 1 and classes.issuperset(each)]
    if len(joined) > 1 and not all(re.fullmatch(r"\d+,\d+", name) for name in joined):
        warnings.warn(
            f"the table looks multi-label, and each combination is taken for a class of its own: "
            f"{short_list(map(repr, joined), 3)}",
            stacklevel=2,
        )


def with_one_hot_joined(table: Table, reading: Reading, taken: Collection[int] = ()) -> Table:
    """If the labels are a column of 0 and 1 for each class, replace those by a column `label`.

    `taken` are columns that have another use.
    """
    is_roboflow = table.path.name == ROBOFLOW_TABLE
    if reading.label_column or not (is_roboflow or named_label_column(table, reading) is None):
        return table
    flags = {}
    for place in set(range(len(table.header))) - {*taken, *table.find(headings.POSITIONS[:1])}:
        if not is_nested(table.columns[place]):
            cells = [_FLAGS.get(cell.lower()) for cell in table.cells(place)]
            if None not in cells:
                flags[place] = cells
    needed = set(unclaimed_columns(table)) - {*taken, *table.find(headings.FEATURES)}
    if not len(table) or len(flags) < 2 or not (is_roboflow or needed <= flags.keys()):
        return table
    classes = [place for place in sorted(flags) if table.header[place].casefold() not in NO_CLASS]
    names = [
        [as_cell(table.header[p]) for p in classes if flags[p][row]] for row in range(len(table))
    ]
    kept = [place for place in range(len(table.header)) if place not in flags]
    return dataclasses.replace(
        table,
        header=[*(table.header[place] for place in kept), "label"],
        columns=[
            *(table.columns[place] for place in kept),
            pa.chunked_array([_one_each(table, names)], pa.string()),
        ],
    )
