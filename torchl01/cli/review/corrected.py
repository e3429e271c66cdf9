"""The corrected table as it stands before a review, for the page to fill in and download."""

import hashlib
import json
from dataclasses import astuple
from pathlib import Path
from typing import Any

from torchl01.cli.review.contents import Review
from torchl01.cli.table import own_columns
from torchl01.files import headings
from torchl01.files.pairing import readable
from torchl01.files.rows import ALL_SPLITS, Record, Rows
from torchl01.files.spreadsheet import as_text, as_value, from_text, tidy


def name_of(rows: Rows, row: int) -> str:
    """Return a row's id, or its image's path below the folder."""
    name = rows.names[row]
    return readable(Path(name).relative_to(rows.root).as_posix()) if rows.root else name


def storage_key(rows: Rows) -> str:
    """Name the labels, for the browser to keep decisions under.

    It is the same for any split, backbone or spelling of the path, and whichever images turn out to
    be broken. It changes with the labels, since those then hold the decisions.
    """
    labels = [rows.lost_labels.get(row, label) for row, label in enumerate(rows.labels)]
    names = [name_of(rows, row) for row in range(len(rows))]
    # Only a record's first five fields count: with the later ones, the keys that browsers hold
    # would change, and their decisions would be lost.
    records = sorted((row, *astuple(record)[:5]) for row, record in rows.records.items())
    content = json.dumps([names, labels, rows.splits, rows.texts, records])
    return hashlib.sha256(content.encode()).hexdigest()[:20]


def family_key(rows: Rows) -> str:
    """Name the rows and their first labels, which all rounds of a review share."""
    labels = [rows.earlier_label(row) or rows.lost_labels.get(row, "") for row in range(len(rows))]
    content = json.dumps([[name_of(rows, row) for row in range(len(rows))], labels, rows.texts])
    return hashlib.sha256(content.encode()).hexdigest()[:20]


def corrected_table(review: Review) -> dict[str, Any]:
    """Return the columns that are written as they are, and the state that a decision changes."""
    rows = review.rows
    guard_name, guard_value = (str, str) if review.plain_csv else (as_text, as_value)
    columns: dict[str, list[Any]] = {"index": list(range(len(rows)))} if rows.root is None else {}
    ours = _our_columns(rows)
    own_spelling = _own_spelling(rows)
    own = own_columns(
        rows,
        range(len(rows)),
        header=[*columns, *ours, *headings.REVIEW],
        written=ours | {name: list(map(tidy, cells)) for name, cells in own_spelling.items()},
    )
    ours |= {name: _as_written(rows, name, cells) for name, cells in own_spelling.items()}
    columns |= {name: list(map(guard_name, cells)) for name, cells in ours.items()}
    columns |= {guard_value(name): list(map(guard_value, cells)) for name, cells in own.items()}

    # A row that cannot be used has no label in the table, and its own is kept as the earlier one.
    lost = {
        row: Record(checked_as="", earlier_label=label, round=0)
        for row, label in rows.lost_labels.items()
        if label
    }
    records, names = lost | rows.records, {*review.classes, *rows.labels}
    for record in records.values():
        names |= {record.earlier_label, record.accepted_label}
    return {
        "columns": list(columns.items()),
        "reviewHeadings": headings.REVIEW,
        "labels": rows.labels,
        "splits": rows.splits if review.drawn_from != ALL_SPLITS else None,
        "records": {row: astuple(record) for row, record in records.items()},
        "firstRounds": rows.first_rounds,
        "unusable": sorted(rows.unusable),
        "guarded": [(name, guard_name(name)) for name in sorted(names)],
        "byteOrderMark": not review.plain_csv,
    }


def _our_columns(rows: Rows) -> dict[str, list[str]]:
    """Return the columns that say which row this is, and its label."""
    columns = {}
    if any(rows.names):
        columns["file" if rows.root else "id"] = [name_of(rows, row) for row in range(len(rows))]
    columns["label"] = rows.labels
    if set(rows.splits) != {"train"}:
        columns["split"] = rows.splits
    if rows.texts:
        columns["text"] = rows.texts
    return columns


def _own_spelling(rows: Rows) -> dict[str, list[str]]:
    """Return the user's `label` and `text` columns, if they say what ours do.

    They then take the place of ours, so that the user's values pass through as they were written.
    """
    own = {headings.plain(name): cells for name, cells in rows.own_columns.items()}
    found = {}
    if "label" in own and _same_labels(own["label"], rows.labels):
        found["label"] = own["label"]
    if "text" in own and list(map(tidy, own["text"])) == rows.texts:
        found["text"] = own["text"]
    return found


def _same_labels(cells: list[str], labels: list[str]) -> bool:
    """Whether the cells differ from the labels only in case, spaces or the form of a number."""
    from torchl01.files.labels import loose_spelling  # Class folders need no Arrow.

    pairs = {(tidy(cell), label) for cell, label in zip(cells, labels, strict=True) if label}
    return all(cell == "" or loose_spelling(cell) == loose_spelling(label) for cell, label in pairs)


def _as_written(rows: Rows, name: str, cells: list[str]) -> list[str]:
    """Return a column of the user's without its guards. A missing label is filled in."""
    if name == "label":
        cells = [
            cell if cell.strip() and label else label
            for cell, label in zip(cells, rows.labels, strict=True)
        ]
        cells = ["" if row in rows.unusable else cell for row, cell in enumerate(cells)]
    return list(map(from_text, cells))
