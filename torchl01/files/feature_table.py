"""Features, and what goes with them, among the columns of a table."""

import warnings

import numpy as np
import torch

from torchl01.files import headings
from torchl01.files.labels import named_label_column, no_label_column, split_column
from torchl01.files.numbers import is_number, read_numbers
from torchl01.files.rows import Reading, Rows, short_list
from torchl01.files.table import Table, as_cell

_NO_FEATURES = (*headings.NO_FEATURES, *headings.TEXTS, *headings.LABELS, *headings.LABEL_CODES)


def rows_of_table(
    table: Table, reading: Reading, labelled: bool, columns: list[str] | None
) -> Rows:
    """Read a table's numeric columns as features, and its labels, splits, names and texts.

    `columns` are those of a fitted model, which must then be found.
    """
    if table.header_line and _is_a_row(table):
        table = table.headless()
    if not len(table):
        raise ValueError(f"{table.path} has a header and no rows")
    own = _own_labels(table, reading, labelled, columns)
    split = split_column(table)
    identifiers = table.find((*headings.FILES, *headings.IDENTIFIERS))
    identifiers += [place for place, name in enumerate(table.header) if name in table.index]
    unused = {own, split and split[0], *identifiers, *table.find(_NO_FEATURES)}
    numbers = read_numbers(table, [p for p in range(len(table.header)) if p not in unused])
    # Beside a column of embeddings, other numbers are notes on the rows.
    if vectors := {place: array for place, array in numbers.items() if array.shape[1] > 1}:
        usual = [place for place in table.find(headings.FEATURES) if place in vectors]
        numbers = {place: vectors[place] for place in usual} or vectors
    if columns is not None:
        numbers = _as_fitted(table, numbers, columns)
    if not numbers:
        raise ValueError(
            f"{table.path} has no columns of numbers: {short_list(map(repr, table.header))}. If it "
            f"labels images or embeddings, give those as PATH, with --labels {table.path}"
        )
    words = [p for p in range(len(table.header)) if p not in numbers and p not in unused]
    texts = table.find(headings.TEXTS) or words[:1]
    rows = Rows(
        labels=[""] * len(table) if own is None else table.cells(own),
        splits=split[1] if split else ["train"] * len(table),
        names=table.cells(identifiers[0]) if identifiers else [""] * len(table),
        features=torch.from_numpy(np.concatenate(list(numbers.values()), 1)),
        columns=[table.header[place] for place in numbers],
        texts=table.cells(texts[0]) if texts else None,
    )
    rows.label_column, used = None if own is None else table.header[own], set(numbers)
    if own is not None and reading.labels is None and labelled:
        rows.notes.append(f"labels from column {table.header[own]!r}")
        used.add(own)
    if left := [repr(name) for place, name in enumerate(table.header) if place not in used]:
        rows.notes.append(f"not used as features: {short_list(left)}")
    if table.gaps:
        rows.notes.append(f"passed over the empty rows on lines {short_list(table.gaps)}")
    for place, array in numbers.items():
        if len(array) > 20 and array.shape[1] == 1 and (np.diff(array[:, 0]) == 1).all():
            message = f"{table.header[place]!r} counts the rows: call it 'id' if it is no feature"
            warnings.warn(message, stacklevel=2)

    def fault(row: int) -> str:
        place = next(place for place, array in numbers.items() if not np.isfinite(array[row]).all())
        cell = as_cell(table.columns[place][row].as_py())[:40]
        return f"{table.where(row)}: {table.header[place]!r} is {cell!r}"

    rows.reject_not_finite(fault)
    return rows


def _own_labels(
    table: Table, reading: Reading, labelled: bool, columns: list[str] | None
) -> int | None:
    """Find the table's column of labels, which is no feature even where labels are not needed."""
    if labelled and reading.labels is None:
        if (own := named_label_column(table, reading)) is None:
            raise ValueError(f"{no_label_column(table, reading)}. Or give --labels")
        return own
    asked = [headings.plain(reading.label_column)] if reading.label_column else []
    usual = [name for name in (*headings.LABELS, *headings.OTHER_LABELS) if name != "y"]
    fitted = set(map(headings.plain, columns or ()))
    return next(iter(table.find(name for name in asked + usual if name not in fitted)), None)


def _as_fitted(
    table: Table, numbers: dict[int, np.ndarray], columns: list[str]
) -> dict[int, np.ndarray]:
    """Order the numeric columns as the model's, by name unless either side only numbered them."""
    wanted = [name.casefold() for name in columns]
    places = {table.header[place].casefold(): place for place in numbers}
    names = [[name for name in each if not name.isdigit()] for each in (wanted, places)]
    if not all(names) or len(set(wanted)) < len(wanted) or len(numbers) == len(wanted) == 1:
        return numbers
    if missing := [name for name in columns if name.casefold() not in places]:
        raise ValueError(
            f"{table.path} has no numbers under the model's {short_list(map(repr, missing))}"
        )
    return {places[name]: numbers[places[name]] for name in wanted}


def _is_a_row(table: Table) -> bool:
    """Whether the header is numbers, with a label at most. pandas heads columns 0, 1, 2."""
    numbers = [cell for cell in table.header if is_number(cell)]
    first = int(numbers[0]) if numbers and numbers[0] in ("0", "1") else 0
    counted = len(numbers) > 1 and numbers == [str(first + n) for n in range(len(numbers))]
    known = table.find((*headings.LABELS, *headings.IDENTIFIERS))
    return bool(numbers) and len(numbers) >= len(table.header) - 1 and not (counted or known)
