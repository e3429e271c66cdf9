"""Which column of a table holds the labels, and which of their spellings are one class."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from functools import partial

from torchl01.files import headings
from torchl01.files.review_columns import has_review, review_places
from torchl01.files.rows import Reading, Rows, short_list
from torchl01.files.splits import role_of
from torchl01.files.table import Table

_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]\d\d)?")
_MISSING = ("na", "n/a", "nan", "<na>", "#n/a", "#div/0!", "#value!", "#ref!", "#name?")
_MISSING_AMONG_NUMBERS = (*_MISSING, "null", "none", "?", "-")


def named_label_column(table: Table, reading: Reading) -> int | None:
    """The column that the user named, or that is called "label" or the like."""
    asked = reading.label_column
    if has_review(table) and "label" in table.header:  # The user's own column is as it was.
        return table.header.index("label")
    if asked is not None and asked in table.header and table.header.count(asked) == 1:
        return table.header.index(asked)
    usual = [*([name] for name in headings.LABELS), headings.OTHER_LABELS]
    for names in usual if asked is None else [[headings.plain(asked)]]:
        if len(found := table.find(names)) > 1:
            rivals = short_list(repr(table.header[place]) for place in found)
            raise ValueError(
                f"the labels in {table.path} could be under {rivals}: "
                "name one with --label_column, or rename the others"
            )
        if found:
            return found[0]
    if asked is None and table.label_hint in table.header:
        return table.header.index(table.label_hint)
    return None


def label_column(table: Table, reading: Reading, taken: Collection[int] = ()) -> int:
    """The column of that name, or else the only one that has no other use."""
    if (place := named_label_column(table, reading)) is not None:
        return place
    left = [place for place in unclaimed_columns(table) if place not in taken]
    if len(left) != 1 or reading.label_column is not None:
        raise no_label_column(table, reading)
    return left[0]


def unclaimed_columns(table: Table) -> list[int]:
    """The columns whose headings name no other use than labels or features."""
    claimed = table.find(
        (*headings.NO_FEATURES, *headings.TEXTS, *headings.SPLITS, *headings.BOOKKEEPING)
    )
    claimed += review_places(table)
    return [place for place in range(len(table.header)) if place not in claimed]


def no_label_column(table: Table, reading: Reading) -> ValueError:
    return ValueError(
        f"{table.path} has no column {reading.label_column or 'label'!r}: name the one that holds "
        f"the labels with --label_column. It has {short_list(map(repr, table.header), 12)}"
    )


def text_column(table: Table) -> list[str] | None:
    return next((table.cells(place) for place in table.find(headings.TEXTS)), None)


def split_column(table: Table) -> tuple[int, list[str]] | None:
    """A column that says "train" or "test" of each row, with those roles."""
    for place in table.find(headings.SPLITS):
        cells = table.cells(place)
        roles = {cell: role_of(cell) for cell in set(cells)}
        if all(roles.values()):
            return place, [roles[cell] or "" for cell in cells]
    return None


def _number(label: str) -> str | None:
    """Return the usual spelling of a label that is a number, or else None.

    1.0 and 1.00e+00 are 1, as pandas and NumPy write it. 007 is a name, and stays.
    """
    if not (match := _NUMBER.fullmatch(label)):
        return None
    value = Decimal(label.replace(",", "."))
    if value != value.to_integral_value():
        return label.replace(",", ".")
    return str(int(value)) if match[1] or match[2] or not label.isascii() else label


def unify(labels: list[str], reading: Reading) -> list[str]:
    """Give each class one spelling, and make "" of what stands for no label."""
    counts = Counter(label for label in labels if label)
    numbers = {label: number for label in counts if (number := _number(label)) is not None}
    if numbers and all(w.casefold() in _MISSING_AMONG_NUMBERS for w in counts if w not in numbers):
        if {"-1", "0"} <= set(numbers.values()):
            warnings.warn("-1 is taken for a class: write -100 if it means no label", stacklevel=2)
        return ["" if (number := numbers.get(label, "")) == "-100" else number for label in labels]
    if doubtful := [label for label in counts if label.casefold() in _MISSING]:
        message = f"{doubtful[0]!r} is taken for a class: empty its cells if it means no label"
        warnings.warn(message, stacklevel=2)
    groups = defaultdict(list)
    for label, _ in sorted(counts.items(), key=lambda each: (-each[1], each[0].swapcase())):
        spaced = " ".join(label.split())
        groups[spaced if reading.case_sensitive else spaced.casefold()].append(label)
    mixed = {key: names for key, names in groups.items() if len(names) > 1}
    # An alphabet's A and a are two classes; a stray "y" among many "Y" is not.
    letters = [key for key, names in mixed.items() if len(key) == 1]
    if len(letters) > 2:
        pairs = short_list("/".join(mixed.pop(key)) for key in letters)
        warnings.warn(f"letters that differ only in case are kept apart: {pairs}", stacklevel=2)
    if mixed:
        pairs = short_list(" = ".join(map(repr, names)) for names in mixed.values())
        message = f"these spellings count as one class: {pairs}. --case_sensitive keeps case apart"
        warnings.warn(message, stacklevel=2)
    usual = {name: names[0] for names in mixed.values() for name in names}
    return [usual.get(label, label) for label in labels]


def loose_spelling(label: str, *, case_sensitive: bool = False) -> str:
    """Return what the spellings of one class have in common."""
    spaced = " ".join(label.split())
    return _number(label) or (spaced if case_sensitive else spaced.casefold())


def respell_earlier_labels(rows: Rows, reading: Reading) -> None:
    """Spell each earlier label as its class is now spelt, so that only real changes differ."""
    loosely = partial(loose_spelling, case_sensitive=reading.case_sensitive)
    classes = set(rows.labels)
    spellings = {loosely(name): name for name in sorted(classes)}
    for row, record in rows.records.items():
        if (earlier := record.earlier_label) not in classes:
            earlier = spellings.get(loosely(earlier), earlier)
            rows.records[row] = replace(record, earlier_label=earlier)
