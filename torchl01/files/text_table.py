"""Whether a table is to be judged by its texts, and by which columns of them."""

from collections.abc import Sequence

import numpy as np

from torchl01.files import headings
from torchl01.files.rows import SAMPLE_ROWS, Reading, short_list
from torchl01.files.table import Table, is_nested

NO_TEXTS = "none"
"""As `--text_column`, it takes the table's numbers."""
_MAX_NOTE_COLUMNS = 8
"""Beside texts, so many columns of whole numbers are ratings, years and the like."""
_MIN_WORDS = 3.0
"""In the mean cell of prose. Names, codes and paths have fewer."""
_MIN_DISTINCT_SHARE = 0.2
"""Of the cells of prose. The names of categories repeat more."""
_FIRST_WIDE_LETTER = "\u0e00"
"""Thai, Chinese, Japanese and other scripts from here on do not put spaces between words."""


def choose_text_columns(
    table: Table,
    reading: Reading,
    *,
    candidates: Sequence[int],
    numbers: dict[int, np.ndarray],
    fitted_on: list[str] | None,
) -> list[int]:
    """Return the columns to embed together; none if the `numbers` are the features.

    `candidates` are the columns that hold neither numbers nor labels, splits or ids. `fitted_on`
    are the columns of a fitted model of texts.
    """
    asked = list(reading.text_columns)
    if asked == [NO_TEXTS] and NO_TEXTS not in table.header:
        return []
    if fitted_on and sorted(asked) == sorted(fitted_on):
        asked = []
    if asked:
        return _shortest_first(table, [_place_of(table, name) for name in dict.fromkeys(asked)])
    if fitted_on and (len(fitted_on) > 1 or table.find(fitted_on)):
        return [_place_of(table, name) for name in fitted_on]
    if fitted_on is None and _are_features(numbers):
        return []

    candidates = [place for place in candidates if not is_nested(table.columns[place])]
    prose = [place for place in candidates if _is_prose(table, place)]
    named = [place for place in candidates if headings.is_text(table.header[place])]
    # Only prose and `text` itself outrank numbers: a "title" may be Mrs.
    if found := [p for p in named if p in prose or p in table.find(headings.PLAIN_TEXTS)]:
        named = [place for place in named if place in found or _is_varied(_sample(table, place))]
        return _shortest_first(table, found[:1] if fitted_on else _informative(table, named))
    if len(prose) > 1:
        raise ValueError(
            f"the texts in {table.path} could be under "
            f"{short_list(repr(table.header[place]) for place in prose)}: name one with "
            "--text_column, or repeat that option to embed several together"
        )
    return prose or (_shortest_first(table, named) if fitted_on or not numbers else [])


def joined_texts(table: Table, places: Sequence[int]) -> list[str]:
    """Return each row's cells of these columns as one text."""
    return ["\n".join(filter(None, cells)) for cells in zip(*map(table.cells, places), strict=True)]


def _place_of(table: Table, name: str) -> int:
    found = [table.header.index(name)] if name in table.header else table.find([name])
    if not found:
        raise ValueError(
            f"{table.path} has no column {name!r}: name the texts with --text_column. It has "
            f"{short_list(map(repr, table.header), 12)}"
        )
    return found[0]


def _informative(table: Table, places: list[int]) -> list[int]:
    """Leave out the columns that are mostly empty, or mostly repeat a part of a longer one."""
    cells = {place: table.cells(place)[:SAMPLE_ROWS] for place in places}
    kept: list[int] = []
    for place in sorted(places, key=lambda place: -sum(map(len, cells[place]))):
        pairs = [zip(cells[place], cells[other], strict=True) for other in kept]
        if all(
            2 * sum(ours in theirs for ours, theirs in each) <= len(cells[place]) for each in pairs
        ):
            kept.append(place)
    return sorted(kept)


def _shortest_first(table: Table, places: list[int]) -> list[int]:
    """A model cuts a long text short, and should not lose a whole column by that."""
    return sorted(places, key=lambda place: _mean_words(_sample(table, place)))


def _are_features(numbers: dict[int, np.ndarray]) -> bool:
    """Whether columns of numbers are more than notes on the rows: many, or measurements."""
    width = sum(array.shape[1] for array in numbers.values())
    if width > _MAX_NOTE_COLUMNS or width > len(numbers):
        return True
    return sum(bool((np.nan_to_num(array) % 1).any()) for array in numbers.values()) > 1


def _sample(table: Table, place: int) -> list[str]:
    cells = [cell for cell in table.cells(place) if cell]
    return cells[:: len(cells) // SAMPLE_ROWS + 1]


def _is_varied(cells: list[str]) -> bool:
    return len(set(cells)) > _MIN_DISTINCT_SHARE * len(cells)


def _is_prose(table: Table, place: int) -> bool:
    """Whether a column's cells are of several words, vary, and are no written lists or records."""
    cells = _sample(table, place)
    is_json = all(cell[0] + cell[-1] in ("[]", "{}") for cell in cells)
    is_text = _is_varied(cells) or headings.is_text(table.header[place])
    return not is_json and is_text and _mean_words(cells) >= _MIN_WORDS


def _mean_words(cells: list[str]) -> float:
    unspaced = sum(letter >= _FIRST_WIDE_LETTER for cell in cells for letter in cell)
    return (sum(len(cell.split()) for cell in cells) + unspaced / 2) / max(len(cells), 1)
