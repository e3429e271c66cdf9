"""The exports of Label Studio, Prodigy and doccano, each read by its own rules."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

from torchl01.files import headings
from torchl01.files.label_forms import label_lists
from torchl01.files.labels import unclaimed_columns
from torchl01.files.rows import joined_tags
from torchl01.files.table import Table

_CHOICE = "\0choice:"
"""Marks the key of a choice, since the data imported to Label Studio may have its name too."""
_PRODIGY_ANSWERS = {"accept", "reject", "ignore"}


def flat_rows(task: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a row for each annotation of a Label Studio task; or any other object as it is."""
    if not (isinstance(task.get("data"), dict) and isinstance(task.get("annotations"), list)):
        yield task
        return
    given = [each for each in task["annotations"] if isinstance(each, dict)]
    given = [each for each in given if not each.get("was_cancelled")]
    given = [each for each in given if each.get("ground_truth")] or given or [{}]
    for number, annotation in enumerate(given, 1):
        row = {"id": task.get("id"), **task["data"], "annotation_id": annotation.get("id")}
        who = annotation.get("completed_by")  # A number, or a record of the person.
        who = who.get("email") or who.get("id") if isinstance(who, dict) else who
        row["annotator"] = f"unnamed {number}" if who is None else str(who)
        for result in annotation.get("result") or ():
            if isinstance(result, dict) and result.get("type") == "choices":
                name, chosen = str(result.get("from_name")), result["value"].get("choices", [])
                row[_CHOICE + name] = chosen[0] if len(chosen) == 1 else json.dumps(chosen)
        yield row


def with_choices(table: Table) -> Table:
    """Give any choices of Label Studio their names, and mark them as the labels."""
    choices = [name.removeprefix(_CHOICE) for name in table.header if name.startswith(_CHOICE)]
    header = [f"input_{name}" if name in choices else name for name in table.header]
    header = [name.removeprefix(_CHOICE) for name in header]
    return dataclasses.replace(table, header=header, label_columns=choices)


def apply_export_rules(table: Table) -> Table:
    """Mark or mend the labels of a flat export. Any other table is returned as it is."""
    names = set(table.header)
    if table.label_columns:
        return table
    if {"annotation_id", "annotator"} <= names:
        return _of_label_studio(table)
    if "answer" in names and names & {"label", "accept"}:
        return _of_prodigy(table)
    if {"Comments", "label"} <= names and table.header_line:  # doccano joins tags with "#".
        place = table.header.index("label")
        if any("#" in cell.strip("#") for cell in table.cells(place)):
            labels = [joined_tags(cell.split("#")) for cell in table.cells(place)]
            return table.without([place]).with_column("label", labels)
    return table


def _of_label_studio(table: Table) -> Table:
    """Its choices are named after the project's own tag, so any column of few values may be it."""
    repeating = [
        table.header[place]
        for place in unclaimed_columns(table)
        if not headings.names_an_id(table.header[place])
        and 1 < len(set(table.cells(place))) <= len(table) / 2
    ]
    return dataclasses.replace(table, label_columns=repeating)


def _of_prodigy(table: Table) -> Table:
    """Only an accepted task has its label. Where all ask about one, a rejection is its opposite."""
    answers = table.cells(table.header.index("answer"))
    if not _PRODIGY_ANSWERS.issuperset(answers):
        return table
    name = "accept" if "accept" in table.header else "label"
    asked = label_lists(table, table.header.index(name))
    accepted = [
        each if answer == "accept" else [] for each, answer in zip(asked, answers, strict=True)
    ]
    labels = list(map(joined_tags, accepted))
    if name == "label" and len(only := {label for each in asked for label in each}) == 1:
        opposite = f"not {only.pop()}"
        pairs = zip(labels, answers, strict=True)
        labels = [opposite if answer == "reject" else label for label, answer in pairs]
    return table.without(table.find(["label"])).with_column("label", labels)
