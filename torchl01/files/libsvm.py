"""Sparse rows in LIBSVM's text format: a label, and then `index:value` for each entry."""

import bz2
import contextlib
import gzip
import lzma
import re
from array import array
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from torchl01.data import limits
from torchl01.data.arrays import as_matrix
from torchl01.extras import needs_extra
from torchl01.files import folders
from torchl01.files.archives import ARCHIVES
from torchl01.files.rows import SAMPLE_ROWS, Rows
from torchl01.files.text_file import find_encoding, read_lines

SUFFIXES = (".libsvm", ".svm", ".svmlight")
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_LINE = re.compile(r"[-+\d.,eE]+(\s+qid:\d+)?\s+\d+:[-+.\d]")
_UNREADABLE = (OSError, EOFError, lzma.LZMAError, UnicodeError)


def _lines(path: Path) -> Iterator[str]:
    if opener := _OPENERS.get(path.suffix.lower()):
        with opener(path, "rt", encoding="utf-8-sig") as file:
            yield from file
    else:  # Only a comment could show the code page.
        yield from read_lines(path, find_encoding(path, "latin-1"))


def is_libsvm(path: Path) -> bool:
    """Whether its name or its first lines say so. The published files have all sorts of names."""
    if {suffix.lower() for suffix in path.suffixes[-2:]} & set(SUFFIXES):
        return True
    if path.suffix.lower() in {*ARCHIVES, *folders.TABLES} - {".txt"} or not path.is_file():
        return False
    lines = []
    with contextlib.suppress(ValueError, *_UNREADABLE):
        lines = list(islice(_lines(path), SAMPLE_ROWS))
    # The first line that has more than a label decides, so that a table's heading rules it out.
    uncommented = (line.partition("#")[0].strip() for line in lines)
    return bool(_LINE.match(next((line for line in uncommented if len(line.split()) > 1), "")))


def rows_of_libsvm(path: Path, width: int | None) -> Rows:
    """Read the rows. Index j is column j, so that files agree whether or not they use index 0.

    A file does not state its number of columns. Given a fitted model's `width`, it gets that many.
    """
    with needs_extra("cli"):
        from scipy import sparse
    labels, lines = list[str](), list[int]()
    columns, values, ends = array("q"), array("d"), array("q", [0])
    try:
        for number, line in enumerate(_lines(path), 1):
            if words := line.partition("#")[0].split():
                label, entries = _parsed(words, f"line {number} of {path}")
                labels.append(label)
                lines.append(number)
                columns.extend(entries)
                values.extend(entries.values())
                ends.append(len(columns))
    except (OverflowError, *_UNREADABLE) as error:
        raise ValueError(f"cannot read {path} in LIBSVM's format: {error}") from error
    if not labels:
        raise ValueError(f"{path} holds no rows")
    shape = len(labels), max(columns, default=0) + 1
    limits.check_sizes(*shape)

    x = sparse.csr_matrix((values, columns, ends), shape).sorted_indices()
    rows = Rows(labels=labels)
    if width is not None:
        if unknown := int((x.indices >= width).sum()):
            rows.notes.append(f"left out {unknown:,} entries in columns that the model never saw")
        x.resize(len(labels), width)
    rows.features = as_matrix(x, f"the features in {path}")
    rows.reject_not_finite(lambda row: f"{path.name}, line {lines[row]}")
    return rows


def _parsed(words: list[str], where: str) -> tuple[str, dict[int, float]]:
    """Return a line's label, and its values by column."""
    pairs = [word.split(":") for word in words[1:] if not word.startswith("qid:")]
    with contextlib.suppress(ValueError):
        label, entries = float(words[0]) + 0.0, {int(index): float(value) for index, value in pairs}
        if len(entries) == len(pairs) and min(entries, default=0) >= 0:
            return "" if label != label else f"{label:.15g}", entries
    raise ValueError(
        f"{where} is not in LIBSVM's format: one number as the label, and then index:value pairs "
        "with each index once"
    )
