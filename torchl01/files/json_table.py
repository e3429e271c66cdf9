"""A table from JSON Lines, or from a JSON array of rows."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchl01.files import label_studio
from torchl01.files.decoding import Lines
from torchl01.files.table import Table

MAX_DEPTH = 32
_ROWS_AT_ONCE = 200
"""Python's objects take many times the room of Arrow's columns."""


def read_json(path: Path, lines: Lines) -> Table:
    """Read an object for each row, or a bare label. Label Studio's tasks are flattened."""
    choices: dict[str, None] = {}
    parts, count = [], 0
    try:
        rows = label_studio.flattened(map(_as_row, _values(lines())), choices)
        while chunk := list(islice(rows, _ROWS_AT_ONCE)):
            names = dict.fromkeys(chain.from_iterable(chunk))
            parts.append(pa.table({name: [row.get(name) for row in chunk] for name in names}))
            count += len(chunk)
        table = pa.concat_tables(parts, promote_options="permissive") if parts else pa.table({})
    except RecursionError as error:
        raise ValueError(f"{path} is nested more than {MAX_DEPTH} deep") from error
    except (json.JSONDecodeError, OverflowError, pa.ArrowException) as error:
        raise ValueError(f"{path} must hold a JSON object for each row: {error}") from error
    return Table(
        path=path,
        header=table.column_names,
        columns=table.columns,
        lines=list(range(1, count + 1)),
        label_hint=next(iter(choices)) if len(choices) == 1 else None,
    )


def _values(lines: Iterable[str]) -> Iterator[Any]:
    """Yield each line's value, or each element of an array that fills the file."""
    filled = (line for line in lines if line.strip())
    first = next(filled, "")
    if not first.lstrip().startswith("["):
        yield from map(json.loads, chain([first] if first else [], filled))
        return
    text, decoder = "".join(chain([first], filled)).strip(), json.JSONDecoder()
    place = _after_space(text, 1)
    while text[place : place + 1] != "]":
        value, place = decoder.raw_decode(text, place)
        yield value
        place = _after_space(text, place)
        if text[place : place + 1] == ",":
            place = _after_space(text, place + 1)
        elif text[place : place + 1] != "]":
            raise json.JSONDecodeError("Expecting ',' or ']'", text, place)
    if place + 1 < len(text):
        raise json.JSONDecodeError("Extra data", text, place + 1)


def _after_space(text: str, place: int) -> int:
    while text[place : place + 1].isspace():
        place += 1
    return place


def _as_row(value: Any) -> dict[str, Any]:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        holders = [each for each in level if isinstance(each, dict | list)]
        if not holders:
            return value if isinstance(value, dict) else {"label": value}
        level = [v for each in holders for v in (each.values() if isinstance(each, dict) else each)]
    raise RecursionError
