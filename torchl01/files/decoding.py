"""From the bytes of a text file to its characters."""

import codecs
import io
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

Lines = Callable[[], Iterator[str]]
"""Each call goes through a file's lines anew, with their endings."""
MAX_LINE_LENGTH = 2_000_000_000
"""Arrow holds no longer string."""

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_CODE_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1250", "mac_roman", "cp850"]
"""What else spreadsheets save. The detector errs less among few."""
_FOREIGN = re.compile(r"[^\x00-\xff€‘’“”–—…™šžœŠŽŒ]|[\x80-\xff]{3}|[^\W\d_][^\w\s\x00-\x7f´’–—]\w")
"""Text that came out like this was not in the Western code page."""


def marked_encoding(data: bytes) -> str | None:
    return next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)


def open_lines(path: Path, encoding: str | None) -> Lines:
    """Decode as `read_text` does. A UTF-8 file is never held in memory."""
    _check_encoding(encoding)
    recoded = None if _is_utf8(path) else read_text(path, encoding).encode()

    def lines() -> Iterator[str]:
        source = path.open("rb") if recoded is None else io.BytesIO(recoded)
        with io.TextIOWrapper(source, "utf-8", newline="\n") as file:
            while line := file.readline(MAX_LINE_LENGTH):
                if len(line) == MAX_LINE_LENGTH:
                    raise ValueError(f"{path} has a line of over {MAX_LINE_LENGTH:,} characters")
                yield line.replace("\ufeff", "").rstrip("\x1a\0")

    return lines


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        block = file.read(1 << 20)
        if marked_encoding(block) or _wide_encoding(block[:400]):
            return False
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _check_encoding(encoding: str | None) -> None:
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try cp1252 or shift_jis") from None


def read_text(path: Path, encoding: str | None) -> str:
    """Decode by the file's own marks, else as UTF-8, else as given, else by a guess that warns."""
    _check_encoding(encoding)
    data = path.read_bytes()
    certain = marked_encoding(data) or _wide_encoding(data[:400])
    for name in [certain] if certain else ["utf-8", *filter(None, [encoding])]:
        try:
            text = data.decode(name)
            break
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            fault = f"line {line} of {path} is not valid {name}"
    else:
        if certain or encoding or b"\0" in data:
            raise ValueError(f"{fault}: save the table as UTF-8 CSV")
        text = _guess(data, fault)
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 without its mark: separators and digits leave a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(odd - even) <= len(start) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _guess(data: bytes, fault: str) -> str:
    import charset_normalizer

    odd = b"\n".join(dict.fromkeys(line for line in data.splitlines() if not line.isascii()))
    loose = data.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", loose)) > loose.count("\ufffd"):
        raise ValueError(f"{fault}, though most of the table is: mend that line")
    name = "cp1252"
    if _FOREIGN.search(odd.decode(name, "replace")):
        best = charset_normalizer.from_bytes(odd, cp_isolation=[name, *_CODE_PAGES]).best()
        if best is None:
            raise ValueError(f"{fault}: give --encoding, or save the table as UTF-8")
        name = best.encoding
    sample = odd.decode(name).splitlines()[0][:60]
    message = f"{fault}, so it was read as {name}: {sample!r}. If that is wrong, give --encoding"
    warnings.warn(message, stacklevel=3)
    return data.decode(name)
