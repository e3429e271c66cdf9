"""Labels that are no plain names: lists of them, and a column of 0 and 1 for each class."""

import ast
import contextlib
import re
from collections.abc import Collection
from typing import Any

from torchl01.files import headings
from torchl01.files.labels import named_label_column, unclaimed_columns
from torchl01.files.rows import Reading, short_list
from torchl01.files.table import Table, as_cell, is_nested

ROBOFLOW_TABLE = "_classes.csv"
NO_CLASS = ("unlabeled", "unlabelled")
"""Roboflow's class for the images that have none."""
_FLAGS = {"0": False, "1": True, "0.0": False, "1.0": True, "false": False, "true": True}
_WRITTEN_LIST = re.compile(r"""\[['"].*['"]\]|\[[-\d., ]*\]|\{"choices": *\[.*\]\}""")


def label_cells(table: Table, place: int) -> list[str]:
    """Return a column's labels. A list of one label is that label."""
    lists = label_lists(table, place)
    # Labels such as "cat;dog" are joined if each part is a class by itself.
    classes = {label for each in lists for label in each}
    parts = {name: [part.strip() for part in re.split("[;|,#]", name)] for name in classes}
    joined = {
        name: each
        for name, each in parts.items()
        if (classes - {""}).issuperset(each) and not re.fullmatch(r"\d+,\d+", name)
    }
    split = [[part for label in each for part in joined.get(label, [label])] for each in lists]
    return one_label_each(table, split)


def label_lists(table: Table, place: int) -> list[list[str]]:
    """Return each row's labels, of which a cell may hold one, a list, or a flag for each class."""
    lists = [_as_list(value) for value in table.columns[place].to_pylist()]
    widths = {len(each) for each in lists}
    if len(widths) == 1 and min(widths) > 1 and all(v in (0, 1) for each in lists for v in each):
        lists = [[number for number, flag in enumerate(each) if flag] for each in lists]
    return [[as_cell(value) for value in each] for each in lists]


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str) and _WRITTEN_LIST.fullmatch(value):
        with contextlib.suppress(ValueError, SyntaxError, RecursionError, MemoryError):
            value = ast.literal_eval(value)
    if isinstance(value, dict) and "choices" in value:
        value = value["choices"]
    return value if isinstance(value, list) else [value]


def one_label_each(table: Table, labels: list[list[str]]) -> list[str]:
    """Return each row's label, or "" if it has none; and refuse a row with several."""
    if several := [row for row, each in enumerate(labels) if len(set(each)) > 1]:
        raise ValueError(
            f"{table.path} is multi-label: {len(several):,} of its {len(table):,} rows have "
            f"several labels, such as {short_list(labels[several[0]])} at "
            f"{table.where(several[0])}. These commands need one label for each row. In Python, "
            "solve_batch fits a classifier for each label"
        )
    return [each[0] if each else "" for each in labels]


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
    return table.with_labels(one_label_each(table, names), replacing=flags)
