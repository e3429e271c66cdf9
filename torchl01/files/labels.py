"""Which column of a table holds the labels, and which of their spellings are one class."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import islice

from torchl01.files import headings
from torchl01.files.rows import TAG_SEPARATOR, Reading, Rows, joined_tags, short_list
from torchl01.files.splits import role_of
from torchl01.files.table import Table, as_cell, is_text

_NUMBER = re.compile(r"[-+]?\d+([.,](?!\d{3}$)\d*)?([eE][-+]\d\d)?")
"""Three digits after a mark may be thousands, so 1,000 is a name."""
_MISSING = ("nan", "<na>", "#n/a", "#div/0!", "#value!", "#ref!", "#name?")
"""What only pandas or a spreadsheet would write."""
_MISSING_AMONG_NUMBERS = (*_MISSING, "na", "n/a", "null", "?", "-", "-100")


def named_label_column(table: Table, reading: Reading) -> int | None:
    """The column that the user named, or that is called "label" or the like."""
    asked = reading.label_column
    if table.has_review and "label" in table.header:  # The user's own column is as it was.
        return table.header.index("label")
    if asked is not None and table.header.count(asked) == 1:
        return table.header.index(asked)
    searches = [table.find([asked or ""])]
    if asked is None:  # A format's own rules come before the usual headings.
        searches = [[table.header.index(name) for name in table.label_columns]]
        searches += [table.find([name]) for name in headings.LABELS]
        searches += [table.find(headings.OTHER_LABELS), table.find([headings.TAGS])]
    for found in searches:
        if len(found) > 1:
            candidates = short_list(repr(table.header[place]) for place in found)
            raise ValueError(
                f"the labels in {table.path} could be under {candidates}: "
                "name one with --label_column, or rename the others"
            )
        if found:
            return found[0]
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
    claimed = (*headings.NO_FEATURES, *headings.TEXTS, *headings.SPLITS, *headings.BOOKKEEPING)
    return table.others(table.find(claimed) + table.review_places())


def no_label_column(table: Table, reading: Reading) -> ValueError:
    return ValueError(
        f"{table.path} has no column {reading.label_column or 'label'!r}: name the one that holds "
        "the labels with --label_column, or columns of 0 and 1 as in cat,dog. "
        f"It has {short_list(map(repr, table.header), 12)}"
        + (f", the last being {table.header[-1]!r}" if len(table.header) > 12 else "")
    )


def split_column(table: Table, *, labels: int | None) -> tuple[int, list[str]] | None:
    """Find the column that says "train" or "test" of each row, and return it with those roles.

    It is known by its heading, or by holding little else. `labels` is the place of the labels.
    """
    plain, usual = table.find(headings.PLAIN_SPLITS), table.find(headings.SPLITS)
    others = [
        place
        for place, column in enumerate(table.columns)
        if is_text(column) and any(role_of(as_cell(cell)) for cell in column[:2].to_pylist())
    ]
    for place in (place for place in (*usual, *others) if place != labels):
        cells = table.cells(place)
        roles = {cell: role_of(cell) for cell in set(cells)}
        found = set(roles.values()) - {None}
        if not (any(cells) and (place in plain or (place in usual and found) or len(found) > 1)):
            continue
        if None in roles.values():
            row = next(row for row, cell in enumerate(cells) if roles[cell] is None)
            raise ValueError(
                f"{table.where(row)} has {cells[row]!r} under {table.header[place]!r}, which names "
                "no split. Write train, val or test in each row; or add --ignore_column"
            )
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
    if any(TAG_SEPARATOR in label for label in labels):
        lists = [label.split(TAG_SEPARATOR) for label in labels]
        unified = iter(unify([tag for tags in lists for tag in tags], reading))
        return [joined_tags(islice(unified, len(tags))) for tags in lists]
    missing = _missing_labels(set(labels) - {""}, reading)
    labels = ["" if label in missing else label for label in labels]
    counts = Counter(label for label in labels if label)
    if all(numbers := [_number(label) for label in counts]):
        spelt = dict(zip(counts, numbers, strict=True))
        return [spelt.get(label) or "" for label in labels]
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


def _missing_labels(labels: set[str], reading: Reading) -> set[str]:
    """Return the values that stand for no label, or raise if one may as well be a class."""
    spelt = {label: _number(label) or label.casefold() for label in labels}
    numbers = {each for label, each in spelt.items() if _number(label)} - {"-100"}
    is_numeric = numbers and set(spelt.values()) <= {*numbers, *_MISSING_AMONG_NUMBERS}
    missing = set(_MISSING_AMONG_NUMBERS if is_numeric else _MISSING)
    # -1, 0 and 1 are a scale. Below 0, 1, 2 and so on, -1 is as often scikit-learn's "no label".
    is_lone_negative = {"0", "2"} <= numbers and [n for n in numbers if n[0] == "-"] == ["-1"]
    doubtful = {"-1"} if is_lone_negative else {"na", "n/a"} - missing
    if reading.no_label is not None:
        missing.add(_number(reading.no_label) or reading.no_label.casefold())
    elif found := sorted(label for label in labels if spelt[label] in doubtful):
        raise ValueError(
            f"the label {found[0]!r} may be a class, or stand for none. Add --no_label={found[0]} "
            "to leave its rows out, or --no_label= to keep it as a class"
        )
    return {label for label in labels if spelt[label] in missing}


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
        earlier, accepted = (
            label if label in classes else spellings.get(loosely(label), label)
            for label in (record.earlier_label, record.accepted_label)
        )
        rows.records[row] = replace(record, earlier_label=earlier, accepted_label=accepted)
