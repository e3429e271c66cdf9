"""Cells that hold no plain name: lists of labels, and tags that are joined by a mark."""

import ast
import contextlib
import json
import re
from collections.abc import Collection
from typing import Any

from torchl01.files import headings
from torchl01.files.rows import Reading, joined_tags
from torchl01.files.table import Table, as_cell

_MARKS = (";", "|", ",", "#")
_RARE_MARKS = ("\n", "/", " ")
"""These are far more often part of a name."""
_MIN_JOINED_SHARE = 0.02
"""Of the rows. Fewer cells such as "cat;dog" are as likely to be slips as tags."""
_WRITTEN_LIST = re.compile(
    r"""\[[-\d.,\s]*\]|(frozen)?set\(\)|\(\)|\{\}|(frozenset\()?[\[({]\s*(['"]|np\.).*[\])}]"""
    r"|\[[^][]*,[^][]*\]|\{[^{}]*,[^{}]*\}",
    re.DOTALL,
)
"""A collection as Python, NumPy, JSON or a database prints it."""
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


def label_cells(table: Table, place: int, reading: Reading) -> list[str]:
    """Return a column's labels, with several tags joined by `TAG_SEPARATOR`."""
    if reading.tag_separator in ("", "none"):
        return table.cells(place)
    lists = label_lists(table, place, whole=reading.known_labels)
    if reading.tag_separator is not None:
        parts = _parts_of(lists, reading.tag_separator)
    elif any(len(each) > 1 for each in lists):  # The items of lists are whole tags.
        parts = {}
    else:
        parts = _guessed_parts(table, place, lists, reading)
    return [joined_tags(p for label in each for p in parts.get(label, [label])) for each in lists]


def _parts_of(lists: list[list[str]], mark: str) -> dict[str, list[str]]:
    """Return the parts of each label that has this mark."""
    labels = {label for each in lists for label in each if mark in label}
    return {label: [part.strip() for part in label.split(mark)] for label in labels}


def _guessed_parts(
    table: Table, place: int, lists: list[list[str]], reading: Reading
) -> dict[str, list[str]]:
    """Split labels such as "cat;dog", if the column is of tags or the parts also occur alone."""
    is_tags = reading.has_tags or headings.plain(table.header[place]) == headings.TAGS
    alone = {label for each in lists for label in each}.union(reading.known_labels) - {""}
    found: dict[str, list[str]] = {}
    for mark in _MARKS + _RARE_MARKS * is_tags:
        joined = {
            label: parts
            for label, parts in _parts_of(lists, mark).items()
            if label not in found and label not in reading.known_labels
            if is_tags or not re.fullmatch(r"\d+,\d+", label)  # A decimal
        }
        several = [tags for parts in joined.values() if len(tags := set(parts) - {""}) > 1]
        is_shown = any(map(alone.issuperset, several)) and not (found and mark in _RARE_MARKS)
        is_usual = is_tags and several and mark in ";|," and not found
        if is_shown or is_usual:
            found |= joined
    rows = [row for row, each in enumerate(lists) if not found.keys().isdisjoint(each)]
    if rows and not is_tags and len(rows) < _MIN_JOINED_SHARE * len(table):
        raise ValueError(
            f"{table.where(rows[0])} has {lists[rows[0]][0]!r}, and nearly all other rows have one "
            "label. Mend it, or give --tag_separator: the mark between tags, or none for a class"
        )
    return found


def label_lists(table: Table, place: int, *, whole: Collection[str] = ()) -> list[list[str]]:
    """Return each row's labels, of which a cell may hold one, a list, or a flag for each class.

    A text among the `whole` ones is one label, whatever it looks like.
    """
    values = table.columns[place].to_pylist()
    lists = [[value] if str(value) in whole else _as_list(value) for value in values]
    # Beside [cat, dog], the cell [cat] is a list too.
    if any(
        isinstance(value, str) and len(each) > 1 for value, each in zip(values, lists, strict=True)
    ):
        lists = [[_unbracketed(label) for label in each] for each in lists]
    widths = {len(each) for each in lists}
    if len(widths) == 1 and min(widths) > 1 and all(v in (0, 1) for each in lists for v in each):
        lists = [[number for number, flag in enumerate(each) if flag] for each in lists]
    return [[as_cell(value) for value in each] for each in lists]


def _unbracketed(label: Any) -> Any:
    is_bracketed = isinstance(label, str) and label[:1] + label[-1:] in ("[]", "{}")
    return label[1:-1] if is_bracketed else label


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str) and _WRITTEN_LIST.fullmatch(value):
        value = _read_collection(value)
    if isinstance(value, dict) and "choices" in value:
        value = value["choices"]
    elif isinstance(value, dict) and all(flag in (0, 1, None) for flag in value.values()):
        value = [name for name, flag in value.items() if flag]
    return value if isinstance(value, list) else [value]


def _read_collection(text: str) -> Any:
    """Return the items of a printed list, tuple, set or array; or a printed dict."""
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text)
    with contextlib.suppress(ValueError, SyntaxError, RecursionError, MemoryError):
        if re.search(r"""['"]: """, text):
            return ast.literal_eval(text)
        if quoted := _QUOTED.findall(text):
            return list(map(ast.literal_eval, quoted))
    bare = re.sub(r"np\.\w+|^(frozen)?set|[][(){}]", "", text)
    items = [item.strip() for item in bare.split("," if "," in bare else None)]
    return [float(item) if re.fullmatch(r"[01]|-?\d+\.\d*", item) else item for item in items]
