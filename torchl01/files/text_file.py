"""From the bytes of a text file to its lines."""

import codecs
import warnings
from collections.abc import Iterator
from pathlib import Path

from torchl01.extras import needs_extra

_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950"),
)
"""What editors and spreadsheets save. The detector errs less among few."""
_MARKS = "\ufeff\x1a\0"
"""Joined files have a byte-order mark within, and old programs end theirs with the others."""


def find_encoding(path: Path, given: str | None) -> str:
    """Return the form of Unicode that a file is in; or else the given code page, or a guess."""
    with needs_extra("cli"):
        import chardet
    try:
        codecs.lookup(given or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {given!r}; try cp1252 or shift_jis") from None
    content = path.read_bytes()
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    encoding = (found["encoding"] or "utf-8").lower()
    if encoding.startswith(("ascii", "utf")):
        return encoding
    if given is not None:
        return given
    sample = next((line for line in content.splitlines() if not line.isascii()), b"")
    if "\ufffd" not in sample.decode(errors="replace"):
        return "utf-8"  # With escape codes; or a damaged line further on, which reading will name.
    warnings.warn(
        f"{path} is not UTF-8, and was read as {encoding}: {sample.decode(encoding)[:60]!r}. If "
        "that is wrong, give --encoding",
        stacklevel=2,
    )
    return encoding


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    """Yield a file's lines, each ending in a plain line break whatever it ended in."""
    try:
        with path.open(encoding=encoding) as file:
            yield from (line.strip(_MARKS) for line in file)
    except UnicodeDecodeError as error:
        with path.open(encoding=encoding, errors="replace") as file:
            number = next(number for number, line in enumerate(file, 1) if "\ufffd" in line)
        raise ValueError(f"line {number} of {path} is not valid {encoding}: mend it") from error
