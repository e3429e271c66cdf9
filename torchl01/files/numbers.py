"""The columns of a table that hold numbers, with either decimal mark."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchl01.files import headings
from torchl01.files.rows import CHUNK_VALUES, SAMPLE_ROWS, needs_float64
from torchl01.files.table import Table, is_text
from torchl01.linalg.products import chunks

_NUMBER = r"(?i)^[-+]?([\d.,]*\d[.,]?(e[-+]?\d+)?|inf|infinity|nan)$"
_PLAIN_NUMBER = r"(?i)^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$"
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d*)?$"
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType
_NUMERIC = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
_AROUND_NUMBERS = r"(?:np|numpy)\.\w+\(|\b(?:tensor|array)\(|,\s*(?:dtype|device|grad_fn)=.*"
"""What Python prints of an array, a tensor or a NumPy scalar, other than brackets."""
_VECTOR = r"^[\s\[({]*[-+]?\.?\d[-+\deE.]*(?:[\s,;)]+[-+]?\.?\d[-+\deE.]*)+[\s,\])}]*$"
_MAX_WORD_SHARE = 0.1
"""A few words among numbers are typos, to be reported. A larger share makes a column of codes."""
_MISSING = pa.array(["", "na", "n/a", "null", "none", "?", "-", "#n/a"])


def read_numbers(
    table: Table, places: Sequence[int], *, float64: bool = False
) -> dict[int, np.ndarray]:
    """Return a (rows, width) array for each column that is mostly numbers; other cells are NaN.

    A column of single numbers is in float64 if that is asked for, or if float32 would blur it.
    """

    def narrowed(array: np.ndarray | None) -> np.ndarray | None:
        if array is None or float64 or needs_float64(array):
            return array
        with np.errstate(over="ignore"):
            return array.astype(np.float32, copy=False)

    found, written, named = {}, {}, table.find(headings.VECTORS)
    for place in places:
        column = table.columns[place]
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if not is_text(column):
            found[place] = narrowed(_stored(column))
        elif (vectors := _written_vectors(column, bare=place in named)) is not None:
            found[place] = vectors
        elif (cleaned := _cleaned(column)) is not None:
            written[place] = cleaned
    decimal, thousands = _marks(table, written)
    for place, column in written.items():
        found[place] = narrowed(_parsed(column, decimal, thousands))
    return {place: array for place in places if (array := found.get(place)) is not None}


def is_number(cell: str) -> bool:
    return _cleaned(pa.chunked_array([[cell]])) is not None


def _floats(column: Any) -> np.ndarray:
    if pa.types.is_float16(column.type):  # Older Arrow cannot cast it.
        return column.to_numpy().astype(np.float32)
    return column.cast(pa.float64(), safe=False).to_numpy()


def _stored(column: Any) -> np.ndarray | None:
    """Return a column of numbers or of vectors as (rows, width), or None if it is neither."""
    kind = column.type
    if column.null_count == len(column):
        return None
    if isinstance(kind, _LISTS):
        return _stored_vectors(column)
    return _floats(column)[:, None] if any(test(kind) for test in _NUMERIC) else None


def _stored_vectors(column: Any) -> np.ndarray | None:
    """Return a column of vectors, each perhaps in a list of its own; None if it holds others."""
    while isinstance(column.type.value_type, _LISTS):
        if column.null_count or not (_lengths(column) == 1).all():
            return None
        column = pc.list_flatten(column)
    kind = column.type.value_type
    if not any(test(kind) for test in _NUMERIC):
        return None
    return _stacked(
        column, lambda part: (_floats(pc.list_flatten(part)), _lengths(part)), _lengths(column)
    )


def _lengths(lists: Any) -> np.ndarray:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _stacked(
    column: Any, read: Callable[[Any], tuple[np.ndarray, np.ndarray]], lengths: np.ndarray
) -> np.ndarray | None:
    """Return the vectors of the usual length as rows, and NaN for the others.

    `read` gives the values and the lengths of a few rows. `lengths` are those of all, or of some.
    """
    if not lengths.any():
        return None
    size = np.bincount(lengths[lengths > 0]).argmax()
    rows = np.full((len(column), size), np.nan, np.float32)
    for part in chunks(len(column), int(size), CHUNK_VALUES):
        values, found = read(column[part])
        whole = values[np.repeat(found == size, found)].reshape(-1, size)
        with np.errstate(over="ignore"):
            rows[part][found == size] = whole
    return rows


def _written_vectors(column: Any, *, bare: bool) -> np.ndarray | None:
    """Parse cells like "[0.1, 0.2]" or "tensor([0.1, 0.2])"; or return None if none is a vector.

    If `bare`, a vector needs no brackets.
    """
    start = column[:50]
    if not (bare or pc.any(pc.match_substring_regex(start, r"^\s*(\w+\()?[\[({]")).as_py()):
        return None
    is_wrapped = pc.any(pc.match_substring(start, "(")).as_py()

    def unwrapped(part: Any) -> Any:
        return pc.replace_substring_regex(part, _AROUND_NUMBERS, "") if is_wrapped else part

    def read(part: Any) -> tuple[np.ndarray, np.ndarray]:
        lists = pc.split_pattern_regex(pc.utf8_trim(unwrapped(part), "[](){}, \n"), r"[,;)\s]+")
        return _parsed(pc.list_flatten(lists), ".", None)[:, 0], _lengths(lists)

    if not pc.any(pc.match_substring_regex(unwrapped(start), _VECTOR)).as_py():
        return None
    return _stacked(column, read, read(column[:SAMPLE_ROWS])[1])


def _cleaned(column: Any) -> Any:
    """Without spaces or typographic signs; None if it is no column of numbers."""
    if pc.all(pc.match_substring_regex(column, _PLAIN_NUMBER)).as_py():
        return column
    column = pc.utf8_lower(pc.utf8_trim_whitespace(column.fill_null("")))
    grouping = r"(\d)[ \x{a0}\x{202f}\x{2009}'’](\d{3})"
    changes = [(grouping, r"\1\2")] * 2 + [("[−–]", "-"), ("^true$", "1"), ("^false$", "0")]
    for pattern, replacement in changes:
        column = pc.replace_substring_regex(column, pattern, replacement)
    numbers = pc.sum(pc.match_substring_regex(column, _NUMBER)).as_py() or 0
    filled = len(column) - (pc.sum(pc.is_in(column, _MISSING)).as_py() or 0)
    words = filled - numbers
    return column if numbers > words and words <= max(_MAX_WORD_SHARE * filled, 2) else None


def _marks(table: Table, columns: dict[int, Any]) -> tuple[str, str | None]:
    """The decimal mark, and the one that groups thousands. One cell like 0,5 decides for all."""
    # Semicolons part a table where the comma marks decimals, and there a point marks thousands.
    doubtful = "[,.]" if table.separator == ";" else ","
    marked = {p: pc.match_substring_regex(column, doubtful) for p, column in columns.items()}
    if not (marked := {place: each for place, each in marked.items() if pc.any(each).as_py()}):
        return ".", None

    def is_decimal(mark: str, other: str) -> bool:
        for column in columns.values():
            has = pc.match_substring_regex(column, rf"^[-+]?[\d{other}]*\{mark}\d+(e.*)?$")
            grouped = pc.match_substring_regex(column, _GROUPED.format(mark, other))
            if pc.any(pc.and_not(has, grouped)).as_py():
                return True
        return False

    point, comma = is_decimal(".", ","), is_decimal(",", ".")
    if comma:
        return ",", None if point else "."  # Where both mark decimals, a point needs no change.
    if point:
        return ".", ","
    place = next(iter(marked))
    row = pc.index(marked[place], True).as_py()
    raise ValueError(
        f"{table.where(row)} has {columns[place][row].as_py()!r} under {table.header[place]!r}, "
        "whose mark may be for decimals or thousands: save the table with commas between cells, "
        "decimal points and no grouping"
    )


def _parsed(column: Any, decimal: str, thousands: str | None) -> np.ndarray:
    """Parse a column of written numbers as (rows, 1), with NaN for other cells."""
    if thousands:
        grouped = pc.match_substring_regex(column, _GROUPED.format(thousands, decimal))
        column = pc.if_else(grouped, pc.replace_substring(column, thousands, ""), column)
    if decimal != ".":
        column = pc.replace_substring(column, decimal, ".")
    valid = pc.match_substring_regex(column, _PLAIN_NUMBER)
    return _floats(pc.if_else(valid, column, "nan"))[:, None]
