"""Names that a spreadsheet shows as text, and the way back."""

import calendar
import re
import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))

# Letters that a spreadsheet accepts inside a number, a date or a time: 1e5, MARCH1, 3 pm.
_NUMERIC_WORDS = {
    *(name.lower() for name in (*calendar.month_name[1:], *calendar.month_abbr[1:])),
    *("sept", "e", "a", "p", "am", "pm", "t", "z", "年", "月", "日"),
}


def as_text(name: str) -> str:
    """Put an apostrophe before a name that would turn into a formula, number, date or truth value.

    A name that starts with an apostrophe gets one too, so removing one always restores the name.
    """
    if re.match(r"[^\w./\\]", name) or name.strip().lower() in ("true", "false"):
        return f"'{name}"
    words = re.findall(r"[^\W\d_]+", name.lower())
    if re.search(r"\d", name) and "_" not in name and _NUMERIC_WORDS.issuperset(words):
        return f"'{name}"
    return name


def from_text(cell: str) -> str:
    """Undo `as_text`. A spreadsheet may have done so already."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def as_value(cell: str) -> str:
    """Put an apostrophe before a formula alone, for a cell that came from the user's own table."""
    is_formula = re.match(r"[=+\-@\t\r]", cell) and not re.fullmatch(r"[-+][\d.,eE+-]*", cell)
    return f"'{cell}" if is_formula else cell


def visible(text: str) -> str:
    """Return a text with its accents composed, and without outer spaces or invisible marks."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def tidy(cell: str) -> str:
    """Return what is `visible` of a cell, without the apostrophe of `as_text`."""
    return from_text(visible(cell))
