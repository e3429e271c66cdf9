"""A table as named columns, whatever its format was."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, time
from pathlib import Path
from typing import Any

from torchl01.extras import needs_extra
from torchl01.files import headings
from torchl01.files.rows import TAG_SEPARATOR
from torchl01.files.spreadsheet import tidy

with needs_extra("cli"):
    import pyarrow as pa


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    columns: list[Any]
    """Arrow arrays. Those of a text file hold strings."""
    lines: list[int]
    """Where each row stands in the file."""
    header_line: int | None = None
    """None where the format has names of its own, so that the header cannot be a row."""
    gaps: tuple[int, ...] = ()
    """The lines among the rows that hold only separators."""
    index: Sequence[Any] = ()
    """The columns that were a DataFrame's index."""
    unit: str = "row"
    """What `lines` count."""
    separator: str = ""
    label_columns: Sequence[str] = ()
    """Those that the format itself marks as labels, whatever they are called."""
    image_column: str | None = None
    """The one that holds images' bytes."""
    class_codes: dict[str, str] = dataclasses.field(default_factory=dict)
    """The number that the file stored for each name of a class."""

    @property
    def has_review(self) -> bool:
        return bool(self.find(["checked_as"]))

    @property
    def has_answers(self) -> bool:
        return headings.ANSWERS in self.header

    def review_places(self) -> list[int]:
        """Return the places of a review's columns."""
        return self.find(headings.REVIEW) if self.has_review else []

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, names: Iterable[str]) -> list[int]:
        """The columns that have one of these names, in their order, by `headings.plain`."""
        plain, wanted = list(map(headings.plain, self.header)), map(headings.plain, names)
        return [place for name in wanted for place, each in enumerate(plain) if each == name]

    def others(self, taken: Collection[int | None]) -> list[int]:
        """The columns that are not among these."""
        return [place for place in range(len(self.header)) if place not in taken]

    def text_places(self, named: Collection[str]) -> list[int]:
        """The columns that have a usual heading of texts, or one of these."""
        return [p for p, name in enumerate(self.header) if headings.is_text(name) or name in named]

    def cells_under(self, names: Iterable[str]) -> list[str]:
        """The cells of the first column that `find` gives, or none."""
        return next(map(self.cells, self.find(names)), [])

    def cells(self, place: int) -> list[str]:
        column = self.columns[place]
        if self.header[place] == self.image_column:  # Only the name of each, not its bytes.
            if holds_bytes(column) or column.type.get_field_index("path") < 0:
                return [""] * len(self)
            column = column.flatten()[column.type.get_field_index("path")]
        return list(map(as_cell, column.to_pylist()))

    def own_columns(self, without: Collection[int] = ()) -> dict[str, list[str]]:
        """Return the columns of single values as they were written, less a review's own."""
        if self.header == [str(number + 1) for number in range(len(self.header))]:
            return {}  # It has no header.
        found: dict[str, list[str]] = {}
        for place in self.others({*without, *self.review_places()}):
            name, column = self.header[place], self.columns[place]
            if is_nested(column) or holds_bytes(column):
                continue
            while name in found:
                name = f"input_{name}"
            cells = ("" if v is None or v != v else str(v) for v in column.to_pylist())
            found[name] = [cell.replace(TAG_SEPARATOR, "|") for cell in cells]
        return found

    def with_column(self, name: str, cells: list[str]) -> "Table":
        """Return it with a further column."""
        columns = [*self.columns, as_column(cells)]
        return dataclasses.replace(self, header=[*self.header, name], columns=columns)

    def without(self, places: Collection[int]) -> "Table":
        """Return it less these columns."""
        header = [self.header[place] for place in self.others(places)]
        return dataclasses.replace(
            self,
            header=header,
            columns=[self.columns[place] for place in self.others(places)],
            label_columns=[name for name in self.label_columns if name in header],
        )

    def where(self, row: int) -> str:
        """Say where a row stands, for a message."""
        return f"{self.path.name}, {self.unit} {self.lines[row]}"

    def without_header(self) -> "Table":
        """With its header as the first row, and its columns numbered from 1."""
        assert self.header_line is not None
        pairs = zip(self.header, self.columns, strict=True)
        columns = [pa.chunked_array([[first], *rest.chunks], pa.string()) for first, rest in pairs]
        numbers = [str(number + 1) for number in range(len(columns))]
        lines = [self.header_line, *self.lines]
        return dataclasses.replace(self, header=numbers, columns=columns, lines=lines)


def as_column(cells: list[str]) -> Any:
    return pa.chunked_array([cells], pa.string())


def is_nested(column: Any) -> bool:
    """Whether its cells are lists or records. Older Arrow's own test misses lists of fixed size."""
    return column.type.num_fields > 0


def is_text(column: Any) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def holds_bytes(column: Any) -> bool:
    return pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)


def as_cell(value: Any) -> str:
    """Return a value as text, spelt the same whichever program stored it."""
    if isinstance(value, dict) and "path" in value:  # An image column of a Hugging Face data set.
        value = value["path"]
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return tidy(text)
