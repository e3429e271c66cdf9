"""Tables with a line for each answer of several annotators, which become a line for each row."""

import dataclasses
import json
from collections import defaultdict
from statistics import mode
from typing import Any

from torchl01.files import headings
from torchl01.files.label_forms import label_cells
from torchl01.files.labels import label_column, unify
from torchl01.files.rows import Reading, short_list
from torchl01.files.table import Table, as_column


def merge_answers(table: Table, reading: Reading) -> Table:
    """Join each row's lines, if the table names their annotators. Any other stays as it is.

    The row gets its commonest label, and all its answers in a further column.
    """
    asked = table.find([reading.annotator_column]) if reading.annotator_column else []
    is_label_studio = {"annotation_id", "annotator", "id"} <= set(table.header)
    if table.has_review or table.has_answers or not len(table):
        return table
    holds_labels = reading.labels in (None, table.path) and not reading.is_one_of_several
    if reading.annotator_column and holds_labels and not asked:
        raise ValueError(
            f"--annotator_column {reading.annotator_column} is no column of {table.path}, which "
            f"has {short_list(map(repr, table.header), 12)}"
        )
    if not (asked or is_label_studio):
        return table
    who = asked[0] if asked else table.header.index("annotator")
    place, annotators = label_column(table, reading, [who]), table.cells(who)
    keys = _row_keys(table, reading, annotators, {who, place})
    if keys is None and not asked:
        return table

    lines_of = defaultdict(list)
    for line, key in enumerate(keys or range(len(table))):
        lines_of[key].append(line)
    labels = unify(label_cells(table, place, reading), reading)
    if nameless := [line for line, name in enumerate(annotators) if labels[line] and not name]:
        raise ValueError(f"{table.where(nameless[0])} has nobody under {table.header[who]!r}")
    answers = [
        list(dict.fromkeys((annotators[line], labels[line]) for line in lines if labels[line]))
        for lines in lines_of.values()
    ]
    commonest = [mode(label for _, label in each) if each else "" for each in answers]

    firsts = [lines[0] for lines in lines_of.values()]
    first_of_line = [lines_of[key][0] for key in keys or range(len(table))]
    varying = [p for p in table.others({who, place}) if not _is_of_the_row(table, p, first_of_line)]
    columns = [column.take(firsts) for column in table.columns]
    columns[place] = as_column(commonest)
    joined = dataclasses.replace(
        table,
        columns=columns,
        lines=[table.lines[line] for line in firsts],
        label_columns=[table.header[place]],
    )
    written = [json.dumps(each, ensure_ascii=False) for each in answers]
    return joined.without({who, *varying} - {place}).with_column(headings.ANSWERS, written)


def _row_keys(
    table: Table, reading: Reading, annotators: list[str], taken: set[int]
) -> list[Any] | None:
    """Return what says of each line which row it is for; or None if no two are for one row.

    It is the first of the ids, the texts and the other columns whose values repeat, but seldom
    for one annotator, and that does not join different texts or features. So an id of the answer,
    or of a batch, is passed over.
    """
    others = table.others(taken)
    ids = table.find((*headings.FILES, *headings.IDENTIFIERS, *headings.POSITIONS, *headings.ITEMS))
    ids += [place for place in others if headings.names_an_id(table.header[place])]
    texts = [place for place in table.text_places(reading.text_columns) if place in others]
    rest = [place for place in others if place not in (*ids, *table.find(headings.BOOKKEEPING))]
    features = rest if table.path != reading.labels else []
    contents = [table.cells(place) for place in texts or features[:: len(features) // 8 + 1]]
    for places in [*([place] for place in ids if place in others), texts or rest]:
        keys = list(zip(*map(table.cells, places), strict=True))
        distinct = set(keys)
        if len(distinct) == len(keys) or not all(map(any, distinct)):
            continue
        varying = sum(
            len(set(zip(keys, each, strict=True))) > 1.5 * len(distinct) for each in contents
        )
        repeats = len(keys) - len(set(zip(keys, annotators, strict=True)))
        if 2 * varying <= len(contents) and 2 * repeats <= len(keys):
            return keys
    return None


def _is_of_the_row(table: Table, place: int, first_of_line: list[int]) -> bool:
    """Whether a column is the same on all lines of a row. A confidence or a time is not."""
    column, name = table.columns[place], table.header[place]
    if name == table.image_column or column.take(first_of_line).equals(column):
        return True
    cells = table.cells(place)
    differing = [line for line, first in enumerate(first_of_line) if cells[line] != cells[first]]
    later = sum(line != first for line, first in enumerate(first_of_line))
    is_data = headings.is_text(name) or place in table.find(headings.SPLITS + headings.FEATURES)
    is_note = place in table.find(headings.BOOKKEEPING) or 2 * len(differing) > later
    if differing and (is_data or not is_note):
        raise ValueError(
            f"{table.where(differing[0])} is an answer for the same row as "
            f"{table.unit} {table.lines[first_of_line[differing[0]]]}, but has another {name!r}. "
            "Mend that, or add --ignore_column if the column is about the answer"
        )
    return not differing
