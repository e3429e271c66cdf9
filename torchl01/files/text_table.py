"""Whether a table is to be judged by its texts, and by which column of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchl01.files import headings
from torchl01.files.rows import Reading, short_list
from torchl01.files.table import Table, is_nested

NO_TEXTS = "none"
"""As `--text_column`, it takes the table's numbers."""


@dataclass(frozen=True)
class TextColumnSettings:
    max_note_columns: int = 8
    """Beside texts, so many columns of whole numbers are ratings, years and the like."""
    min_words: float = 3.0
    """In the mean cell of prose. Names, codes and paths have fewer."""
    min_distinct_share: float = 0.2
    """Of the cells of prose. The names of categories repeat more."""
    sampled_cells: int = 500


_SETTINGS = TextColumnSettings()
_FIRST_WIDE_LETTER = "\u0e00"
"""Thai, Chinese, Japanese and other scripts from here on do not put spaces between words."""


def choose_text_column(
    table: Table,
    reading: Reading,
    *,
    candidates: Sequence[int],
    numbers: dict[int, np.ndarray],
    fitted_on: str | None,
) -> int | None:
    """Return the column to embed, or None if the `numbers` are the features or there is no text.

    `candidates` are the columns that hold neither numbers nor labels, splits or ids. `fitted_on`
    is the column of a fitted model of texts.
    """
    if (asked := reading.text_column) is not None:
        if asked in table.header:
            return table.header.index(asked)
        if found := table.find([headings.plain(asked)]):
            return found[0]
        if asked == NO_TEXTS:
            return None
        raise ValueError(
            f"{table.path} has no column {asked!r}. It has "
            f"{short_list(map(repr, table.header), 12)}"
        )
    if fitted_on is not None and (found := table.find([headings.plain(fitted_on)])):
        return found[0]
    if fitted_on is None and _are_features(numbers):
        return None
    named = table.find(headings.TEXTS)
    candidates = [p for p in candidates if not is_nested(table.columns[p])]
    words = {place: _mean_words(table, place) for place in (*named, *candidates)}
    prose = [place for place in words if words[place] >= _SETTINGS.min_words]
    if fitted_on is not None or not numbers:  # Then even short texts are all that there is.
        prose = prose or named
    if first := [place for place in table.find(headings.TEXTS[:1]) if place in prose]:
        return first[0]
    return max(
        [place for place in prose if place in named] or prose, key=words.__getitem__, default=None
    )


def _are_features(numbers: dict[int, np.ndarray]) -> bool:
    """Whether columns of numbers are more than notes on the rows: many, or measurements."""
    width = sum(array.shape[1] for array in numbers.values())
    if width > _SETTINGS.max_note_columns or width > len(numbers):
        return True
    return sum(bool((np.nan_to_num(array) % 1).any()) for array in numbers.values()) > 1


def _mean_words(table: Table, place: int) -> float:
    """Return the mean length of a column's cells in words, or 0 if few of them differ."""
    cells = [cell for cell in table.cells(place) if cell]
    cells = cells[:: len(cells) // _SETTINGS.sampled_cells + 1]
    if len(set(cells)) <= _SETTINGS.min_distinct_share * len(cells):
        return 0
    unspaced = sum(letter >= _FIRST_WIDE_LETTER for cell in cells for letter in cell)
    return (sum(len(cell.split()) for cell in cells) + unspaced / 2) / len(cells)
