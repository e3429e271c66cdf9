"""Labels that are no plain names: lists, joined tags, and a column of 0 and 1 for each."""

import ast
import contextlib
import re
from typing import Any

from torchl01.files import folders, headings
from torchl01.files.labels import named_label_column, unclaimed_columns
from torchl01.files.rows import Reading, joined_tags, short_list
from torchl01.files.table import Table, as_cell, is_nested

_NO_CLASS = ("unlabeled", "unlabelled")
"""Roboflow's class for the images that have none."""
_FLAGS = {"0": False, "1": True, "0.0": False, "1.0": True, "false": False, "true": True}
_WRITTEN_LIST = re.compile(r"""\[['"].*['"]\]|\[[-\d., ]*\]|\{"choices": *\[.*\]\}""")


def label_cells(table: Table, place: int, reading: Reading) -> list[str]:
    """Return a column's labels, with several tags joined by `TAG_SEPARATOR`."""
    lists = label_lists(table, place)
    names = {label for each in lists for label in each} - {""}
    is_tags = headings.plain(table.header[place]) == headings.TAGS
    if separator := reading.tag_separator or _separator(names, is_tags=is_tags):
        lists = [[p.strip() for label in each for p in label.split(separator)] for each in lists]
    return list(map(joined_tags, lists))


def _separator(labels: set[str], *, is_tags: bool) -> str | None:
    """Return the mark in labels such as "cat;dog", if each part is also a label by itself."""
    labels = {label for label in labels if not re.fullmatch(r"\d+,\d+", label)}  # Decimals
    for mark in ";|,#":
        lists = [label.split(mark) for label in labels if mark in label]
        if any(is_tags or labels.issuperset(map(str.strip, parts)) for parts in lists):
            return mark
    return None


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


def named_columns(table: Table, heading: str | None) -> list[int]:
    """Return the places of the columns that a heading such as "cat,dog" lists, if it does."""
    names = (heading or "").split(",")
    is_list = len(names) > 1 and heading not in table.header and set(names) <= set(table.header)
    return [table.header.index(name) for name in names] if is_list else []


def with_one_hot_joined(table: Table, reading: Reading) -> Table:
    """If the labels are a column of 0 and 1 for each class or tag, replace those by one column."""
    is_roboflow = table.path.name == folders.ROBOFLOW_TABLE
    named = named_columns(table, reading.label_column)
    is_open = not reading.label_column and (
        is_roboflow or named_label_column(table, reading) is None
    )
    if not (named or is_open):
        return table
    flags = {}
    for place in named or table.others(table.find([""])):  # pandas heads its index so.
        if not is_nested(table.columns[place]):
            cells = [_FLAGS.get(cell.lower()) for cell in table.cells(place)]
            if None not in cells:
                flags[place] = cells
    needed = set(unclaimed_columns(table)) - set(table.find(headings.FEATURES))
    if bad := [repr(table.header[place]) for place in named if place not in flags]:
        raise ValueError(f"columns of tags must hold only 0 and 1, unlike {short_list(bad)}")
    if not len(table) or len(flags) < 2 or not (named or is_roboflow or needed <= flags.keys()):
        return table
    classes = [place for place in sorted(flags) if table.header[place].casefold() not in _NO_CLASS]
    names = {place: as_cell(table.header[place]) for place in classes}
    labels = [joined_tags(names[p] for p in classes if flags[p][row]) for row in range(len(table))]
    return table.without(flags).with_column(reading.label_column or "label", labels)
