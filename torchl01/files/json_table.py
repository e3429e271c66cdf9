"""A table from JSON Lines, or from a JSON array of rows."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchl01.files.annotation_tools import flat_rows, with_choices
from torchl01.files.table import Table

_NEXT_VALUE = re.compile(r"[\s,]*(?=[^\s,\]])")


def read_json(path: Path, file: Iterator[str]) -> Table:
    """Read an object for each row, or a bare label. Label Studio's tasks are flattened."""
    cells: dict[str, dict[int, Any]] = defaultdict(dict)
    lines: list[int] = []
    try:
        for line, value in _values(path, file):
            for row in flat_rows(value if isinstance(value, dict) else {"label": value}):
                for name, each in row.items():
                    cells[name][len(lines)] = _as_cell(each)
                lines.append(line)
    except RecursionError as error:
        raise ValueError(f"{path} is nested too deeply") from error
    header = list(cells)
    columns = [_column(cells.pop(name), len(lines)) for name in header]
    return with_choices(Table(path=path, header=header, columns=columns, lines=lines, unit="line"))


def _values(path: Path, file: Iterator[str]) -> Iterator[tuple[int, Any]]:
    """Yield each line's value, or each element of an array that fills the file, with its line."""
    filled = ((number, line) for number, line in enumerate(file, 1) if line.strip())
    number, first = next(filled, (0, ""))
    try:
        if not first.lstrip().startswith("["):
            for number, text in chain([(number, first)] if first else [], filled):  # noqa: B020
                yield number, json.loads(text.rstrip())
            return
        text, decoder = (first + "".join(file)).strip(), json.JSONDecoder()
        line, start, end = number, 0, 1
        while found := _NEXT_VALUE.match(text, end):
            line, start = line + text.count("\n", start, found.end()), found.end()
            value, end = decoder.raw_decode(text, start)
            yield line, value
        if text[end:].strip(", \t\n") != "]":
            raise json.JSONDecodeError("Expecting one array", text, end)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {number + error.lineno - 1} of {path} is not valid JSON ({error.msg}): the file "
            "must hold an array of objects, or an object on each line"
        ) from error


def _as_cell(value: Any) -> str | np.ndarray | None:
    """Return a vector as an array, and anything else as the text that a CSV file would hold."""
    if isinstance(value, list) and {float} <= set(map(type, value)) <= {float, int}:
        return np.array(value, np.float32)
    if isinstance(value, dict) and isinstance(value.get("path"), str):
        return value["path"]
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return None if value is None or value != value else str(value)


def _column(cells: dict[int, Any], length: int) -> Any:
    """Gather a key's cells. Among vectors, whatever is none is missing."""
    values = [cells.get(row) for row in range(length)]
    if not any(isinstance(value, np.ndarray) for value in values):
        return pa.chunked_array([values], pa.large_string())
    values = [
        json.loads(v) if isinstance(v, str) and re.fullmatch(r"\[[-\d, ]+\]", v) else v
        for v in values
    ]
    vectors = [None if isinstance(value, str) else value for value in values]
    return pa.chunked_array([vectors], pa.large_list(pa.float32()))
