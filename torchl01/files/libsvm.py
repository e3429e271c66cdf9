"""Sparse rows in LIBSVM's text format: a label, and then `index:value` for each entry."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from pathlib import Path
from typing import IO, Any

from torchl01.data import limits
from torchl01.data.arrays import as_matrix
from torchl01.extras import needs_extra
from torchl01.files import folders
from torchl01.files.archives import ARCHIVES
from torchl01.files.rows import Rows

SUFFIXES = (".libsvm", ".svm", ".svmlight")
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_LINE = re.compile(rb"[-+\d.,eE]+(\s+qid:\d+)?\s+\d+:[-+.\d]")
_SNIFFED_BYTES = 1 << 16
_UNREADABLE = (OSError, EOFError, lzma.LZMAError)


def _open(path: Path) -> IO[bytes]:
    return _OPENERS.get(path.suffix.lower(), open)(path, "rb")


def is_libsvm(path: Path) -> bool:
    """Whether its name or its first lines say so. The published files have all sorts of names."""
    if {suffix.lower() for suffix in path.suffixes[-2:]} & set(SUFFIXES):
        return True
    if path.suffix.lower() in {*ARCHIVES, *folders.TABLES} - {".txt"} or not path.is_file():
        return False
    try:
        with _open(path) as file:
            lines = _as_ascii(file.read(_SNIFFED_BYTES)).splitlines()
    except _UNREADABLE:
        return False
    # The first line that has more than a label decides, so that a table's heading rules it out.
    uncommented = (line.partition(b"#")[0].strip() for line in lines)
    first = next((line for line in uncommented if len(line.split()) > 1), b"")
    return bool(_LINE.match(first))


def _as_ascii(content: bytes) -> bytes:
    """Undo what editors do to a text file: byte-order marks, UTF-16 and other line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def rows_of_libsvm(path: Path, width: int | None) -> Rows:
    """Read the rows. Index j is column j, so that files agree whether or not they use index 0.

    A file does not state its number of columns. Given a fitted model's `width`, it gets that many.
    """
    with needs_extra("cli"):
        from sklearn.datasets import load_svmlight_file
    try:
        with _open(path) as file:
            content = _as_ascii(file.read())
        x, y = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError, *_UNREADABLE) as error:
        raise ValueError(
            f"{path} is not in LIBSVM's format, with one number as each line's label and then "
            f"index:value pairs in ascending order: {error}"
        ) from error
    if not len(y):
        raise ValueError(f"{path} holds no rows")
    limits.check_sizes(*x.shape)

    labels = ["" if label != label else f"{label:.15g}" for label in (y + 0.0).tolist()]
    rows = Rows(labels=labels, splits=["train"] * len(y), names=[""] * len(y))
    if width is not None:
        if unknown := int((x.indices >= width).sum()):
            rows.notes.append(f"left out {unknown:,} entries in columns that the model never saw")
        x.resize(len(y), width)
    rows.features = as_matrix(x, f"the features in {path}")
    rows.reject_not_finite(lambda row: f"index {row}")
    return rows
