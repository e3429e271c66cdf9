"""Label Studio's exports of a classification: JSON, JSON_MIN, CSV and TSV."""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any

from torchl01.files import headings
from torchl01.files.table import Table

_MARKS = ("annotation_id", "annotator")
"""The columns by which its flat exports are known."""


def flattened(rows: Iterable[dict[str, Any]], choices: dict[str, None]) -> Iterator[dict[str, Any]]:
    """Yield a row for each annotation of a task, as its CSV has, and any other row as it is.

    The names of the tasks' choices are added to `choices`.
    """
    for row in rows:
        if isinstance(row.get("data"), dict) and isinstance(row.get("annotations"), list):
            yield from _of_task(row, choices)
        elif all(name in row for name in _MARKS):
            # One choice is a string and several are an object, which no column could hold both of.
            yield {name: _as_scalar(value) for name, value in row.items()}
        else:
            yield row


def _of_task(task: dict[str, Any], choices: dict[str, None]) -> Iterator[dict[str, Any]]:
    given = [each for each in task["annotations"] if isinstance(each, dict)]
    given = [each for each in given if not each.get("was_cancelled")]
    data = {
        "id": task.get("id"),
        **{name: _as_scalar(value) for name, value in task["data"].items()},
    }
    for annotation in [each for each in given if each.get("ground_truth")] or given or [{}]:
        row = {**data, "annotation_id": annotation.get("id")}
        for result in annotation.get("result") or ():
            if isinstance(result, dict) and result.get("type") == "choices":
                name, chosen = (
                    str(result.get("from_name")),
                    result.get("value", {}).get("choices", []),
                )
                choices[name] = None
                row[name] = chosen[0] if len(chosen) == 1 else json.dumps({"choices": chosen})
        yield row


def _as_scalar(value: Any) -> Any:
    is_vector = isinstance(value, list) and value and isinstance(value[0], float)
    return json.dumps(value) if isinstance(value, dict | list) and not is_vector else value


def with_label_hint(table: Table) -> Table:
    """Mark a flat export's column of choices, which is named after the project's own tag."""
    if table.label_hint or not set(_MARKS) <= set(table.header):
        return table
    claimed = table.find(
        (*headings.NO_FEATURES, *headings.TEXTS, *headings.SPLITS, *headings.BOOKKEEPING)
    )
    repeating = [
        name
        for place, name in enumerate(table.header)
        if place not in claimed and 1 < len(set(table.cells(place))) <= len(table) / 2
    ]
    return dataclasses.replace(table, label_hint=repeating[0] if len(repeating) == 1 else None)
