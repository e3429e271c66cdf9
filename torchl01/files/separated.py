"""The cells of CSV and other separated text."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from torchl01.extras import needs_extra
from torchl01.files import headings
from torchl01.files.text_file import read_lines

Record = tuple[int, list[str]]
"""A line's number, and its cells."""

_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 50_000
_PARTED_BY_SPACES = re.compile(r"(?i)\S+\.[a-z]{3,4} \S+|\s*(([-+.\de]+|nan) +){2}.*|[-+.\de ]+")
"""A file and its label, or numbers; and not the words of a phrase."""


def find_separator(path: Path, encoding: str) -> str:
    """Return the separator that CleverCSV finds. A lone column of labels gets a tab."""
    with needs_extra("cli"):
        import clevercsv
    sample = "".join(islice(_lines(path, encoding), _SAMPLED_LINES))[:_SAMPLED_CHARACTERS]
    first, *rest = sample.strip().splitlines() or [""]
    if first.strip('"').casefold() in (*headings.LABELS, headings.TAGS) and not any(
        map(_is_header, rest)
    ):
        return "\t"
    spaces = [" "] if all(map(_PARTED_BY_SPACES.fullmatch, rest)) else []
    dialect = clevercsv.Sniffer().sniff(sample.replace("\0", "") or "\n", [*",;\t|", *spaces])
    return (dialect and dialect.delimiter) or "\t"


def _is_header(line: str) -> bool:
    """Whether a line is a header of several columns, so that any above it is a title."""
    cells = re.split("[,;\t|]", line)
    return len(cells) > 1 and headings.has_label(cells)


def records(path: Path, encoding: str, separator: str) -> Iterator[Record]:
    """Yield every line's cells, those of empty lines too."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        is_quoted = any('"' in line for line in _lines(path, encoding))
        if is_quoted and (line := _open_quote(_lines(path, encoding), separator)):
            if separator != "\t":
                raise ValueError(
                    f"line {line} of {path} opens a quotation mark and does not close it"
                )
            is_quoted = False  # Tab-separated text is often written without any quoting.
        reader = csv.reader(
            _lines(path, encoding),
            delimiter=separator,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE,
        )
        number = 1
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"cannot read {path} as a table: {error}") from error
    finally:
        csv.field_size_limit(limit)


def _lines(path: Path, encoding: str) -> Iterator[str]:
    lines = read_lines(path, encoding)
    yield next(lines, "").removeprefix("# ")  # As NumPy writes a header.
    yield from lines


def _open_quote(lines: Iterable[str], separator: str) -> int | None:
    """The line of a stray quotation mark, which would swallow the rows after it."""
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 0
    while True:
        try:
            next(reader)
        except StopIteration:
            return None
        except csv.Error:
            if reader.line_num > last + 1:
                return last + 1
        last = reader.line_num
