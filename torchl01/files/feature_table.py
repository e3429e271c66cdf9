"""Features or texts, and what goes with them, among the columns of a table."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import torch

from torchl01.files import headings
from torchl01.files.flag_columns import named_columns, with_one_hot_joined
from torchl01.files.folders import is_image
from torchl01.files.label_forms import label_cells
from torchl01.files.labels import (
    named_label_column,
    no_label_column,
    split_column,
    unclaimed_columns,
)
from torchl01.files.numbers import is_number, read_numbers
from torchl01.files.review_columns import take_review
from torchl01.files.rows import EncodedImages, Expected, Reading, Rows, short_list
from torchl01.files.table import Table, as_cell, is_text
from torchl01.files.text_table import choose_text_columns, joined_texts

_NO_FEATURES = (*headings.NO_FEATURES, *headings.LABELS, *headings.LABEL_CODES)


def rows_of_table(table: Table, reading: Reading, labelled: bool, expected: Expected) -> Rows:
    """Read a table's texts or its numeric columns, with its labels, splits and names."""
    if table.header_line and _is_a_row(table):
        table = table.without_header()
    if not len(table):
        raise ValueError(f"{table.path} has a header and no rows")
    is_there = expected.label_column in table.header or named_columns(table, expected.label_column)
    if reading.label_column is None and is_there:
        reading = dataclasses.replace(reading, label_column=expected.label_column)
    # Beside texts or vectors, columns of 0 and 1 are no features.
    has_inputs = labelled and table.find(headings.TEXTS + headings.FEATURES[1:])
    if reading.labels is None and (has_inputs or named_columns(table, reading.label_column)):
        table = with_one_hot_joined(table, reading)
    own = _own_labels(table, reading, labelled, expected.columns)
    fitted = table.find(expected.columns or ())
    is_feature = set(table.find(headings.SPLITS)) & set(fitted)
    split = split_column(table, labels=own) if labelled and not is_feature else None
    identifiers = table.find((*headings.FILES, *headings.IDENTIFIERS))
    identifiers += [place for place, name in enumerate(table.header) if name in table.index]
    notes = {split and split[0], *identifiers, *table.find(_NO_FEATURES), *_notes_on_rows(table)}
    others = table.others({own, *table.review_places(), *(notes - set(fitted))})
    texts = table.find(headings.PLAIN_TEXTS)
    numbers = read_numbers(table, [p for p in others if p not in texts], float64=expected.float64)
    words = [place for place in others if place not in numbers]

    labels = [""] * len(table)
    if own is not None and labelled and reading.labels is None:
        labels = label_cells(table, own, reading)
    rows = Rows(
        labels=labels,
        splits=split[1] if split else [],
        names=table.cells(identifiers[0]) if identifiers else [],
        label_column=None if own is None else table.header[own],
        class_codes=table.class_codes,
    )
    take_review(rows, table, labels, {row: row for row in range(len(table))})
    used = _take_inputs(rows, table, reading, expected, numbers=numbers, words=words)
    rows.own_columns = table.own_columns(without=() if rows.kind == "texts" else used)

    if own is not None and reading.labels is None and labelled:
        rows.notes.append(f"labels from column {table.header[own]!r}")
        used.add(own)
    if split:
        rows.notes.append(f"splits from column {table.header[split[0]]!r}")
        used.add(split[0])
    used.update(table.review_places(), table.find([headings.ANSWERS]))
    if left := [repr(table.header[place]) for place in table.others(used)]:
        rows.notes.append(f"not used as features: {short_list(left)}")
    if table.gaps:
        rows.notes.append(f"passed over the empty rows on lines {short_list(table.gaps)}")
    return rows


def _take_inputs(
    rows: Rows,
    table: Table,
    reading: Reading,
    expected: Expected,
    *,
    numbers: dict[int, np.ndarray],
    words: list[int],
) -> set[int]:
    """Give the rows their images, texts or features, and return the places of those columns."""
    has_vectors = any(array.shape[1] > 1 for array in numbers.values())
    is_open = expected.kind is None and not has_vectors and not reading.text_columns
    if table.image_column and (expected.kind == "images" or is_open):
        place = table.header.index(table.image_column)
        folder = table.path if table.path.is_dir() else table.path.parent
        rows.encoded = EncodedImages(table.columns[place], folder)
        rows.texts = table.cells_under(headings.TEXTS) or None
        rows.notes.append(f"images from column {table.image_column!r}")
        return {place}
    if is_open:
        _refuse_unreadable_vectors(table, words)
    if expected.kind != "embeddings":
        fitted_on = expected.columns if expected.kind == "texts" else None
        if places := choose_text_columns(
            table, reading, candidates=words, numbers=numbers, fitted_on=fitted_on
        ):
            _take_texts(rows, table, places, has_numbers=bool(numbers) and expected.kind is None)
            return set(places)
    if expected.kind == "texts":
        raise ValueError(
            f"{table.path} has no column of texts: name one with --text_column. It has "
            f"{short_list(map(repr, table.header), 12)}"
        )
    if is_open:
        _refuse_unusable_features(table, words)
    shown = [place for place in table.find(headings.TEXTS) if place in words] or words[:1]
    rows.texts = table.cells(shown[0]) if shown else None
    return _take_numbers(rows, table, numbers, expected.columns)


def _notes_on_rows(table: Table) -> set[int]:
    """Find the columns that are plainly no features."""
    found = {*table.find(headings.BOOKKEEPING), *table.find(headings.PLAIN_SPLITS)}
    found |= {place for place, name in enumerate(table.header) if headings.names_an_id(name)}
    names_images = any(
        is_image(Path(table.cells(place)[0])) for place in table.find(headings.FILES)
    )
    if names_images or table.image_column:
        found.update(table.find(headings.IMAGE_SIZES))
    return found


def _refuse_unreadable_vectors(table: Table, places: list[int]) -> None:
    """Raise if one of these columns, which gave no numbers, is named or written as vectors."""
    for place in places:
        if is_text(table.columns[place]):
            cells = table.cells(place)
            row = next((row for row, cell in enumerate(cells) if cell), 0)
            is_printed = re.match(r"(tensor|array)\(|\[+\s*[-+]?\d*\.\d", cells[row])
            if is_printed or place in table.find(headings.VECTORS):
                raise ValueError(
                    f"{table.where(row)} has {cells[row][:40]!r} under {table.header[place]!r}, "
                    "which is not a whole vector: write each as a list, as by vector.tolist()"
                )


def _refuse_unusable_features(table: Table, places: list[int]) -> None:
    """Raise if one of these columns holds what must be the data, or notes would stand in for it."""
    for place in places:
        kind, name = table.columns[place].type, table.header[place]
        is_tensor = re.fullmatch(r"(\w*list<\w+: ){2,}(halffloat|float|double).*", str(kind))
        if is_tensor or "bytes: binary" in str(kind):
            raise ValueError(
                f"the column {name!r} of {table.path} holds {kind}, which is neither an image nor "
                "a vector: embed or pool it to one vector for each row"
            )


def _take_texts(rows: Rows, table: Table, places: list[int], *, has_numbers: bool) -> None:
    rows.texts, rows.columns = joined_texts(table, places), [table.header[p] for p in places]
    which = f"column{'s' * (len(places) > 1)} {' and '.join(map(repr, rows.columns))}"
    other_way = "; --text_column none takes the numbers instead" if has_numbers else ""
    rows.notes.append(f"texts from {which}{other_way}")
    for row, text in enumerate(rows.texts):
        if not text:
            rows.reject("rows without a text", table.where(row), row)


def _take_numbers(
    rows: Rows, table: Table, numbers: dict[int, np.ndarray], columns: list[str] | None
) -> set[int]:
    """Make the features, of a fitted model's `columns` if given, and return their places."""
    # Beside a column of embeddings, other numbers are notes on the rows.
    if vectors := {place: array for place, array in numbers.items() if array.shape[1] > 1}:
        usual = [place for place in table.find(headings.FEATURES) if place in vectors]
        numbers = {place: vectors[place] for place in usual} or vectors
    if columns is not None:
        numbers = _as_fitted(table, numbers, columns)
    else:
        numbers = _without_counters(numbers)
    if not numbers:
        raise ValueError(
            f"{table.path} has no columns of numbers or texts: "
            f"{short_list(map(repr, table.header))}. If it labels images or embeddings, give those "
            f"as PATH, with --labels {table.path}. Or name a column of texts with --text_column"
        )
    arrays = list(numbers.values())
    rows.features = torch.from_numpy(arrays[0] if len(arrays) == 1 else np.concatenate(arrays, 1))
    rows.columns = [table.header[place] for place in numbers]
    rows.notes.append(f"features from {short_list(map(repr, rows.columns), 12)}")

    def fault(row: int) -> str:
        place = next(place for place, array in numbers.items() if not np.isfinite(array[row]).all())
        cell = as_cell(table.columns[place][row].as_py())[:40]
        return f"{table.where(row)}: {table.header[place]!r} is {cell!r}"

    rows.reject_not_finite(fault)
    return set(numbers)


def _without_counters(numbers: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Leave out columns that count the rows, also if they begin again now and then."""
    return {
        place: array
        for place, array in numbers.items()
        if len(array) <= 20 or array.shape[1] > 1 or (np.diff(array[:, 0]) == 1).mean() < 0.9
    }


def _own_labels(
    table: Table, reading: Reading, labelled: bool, columns: list[str] | None
) -> int | None:
    """Find the table's column of labels, which is no feature even where labels are not needed."""
    if labelled and reading.labels is None:
        if (own := named_label_column(table, reading)) is not None:
            return own
        left = unclaimed_columns(table)
        beside_texts = len(left) == 1 and table.find(headings.TEXTS) and not reading.label_column
        if beside_texts and 2 * len(set(table.cells(left[0]))) <= len(table):
            return left[0]
        raise ValueError(f"{no_label_column(table, reading)}. Or give --labels")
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
    is_numbered = not all(names) and (len(numbers) == len(wanted) or not set(wanted) <= set(places))
    if is_numbered or len(set(wanted)) < len(wanted) or len(numbers) == len(wanted) == 1:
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
