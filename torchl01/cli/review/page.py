"""The review page: one HTML file that holds its pictures, style and script."""

import base64
import hashlib
import io
import json
import string
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchl01.files.folders import SIGNATURE
from torchl01.files.pairing import readable
from torchl01.files.rows import Rows
from torchl01.files.spreadsheet import as_text

if TYPE_CHECKING:
    from PIL import Image

MAX_SUSPECTS = 5000
"""With pictures, so many make a page of some 50 MB."""
_SIDE = 224


class Suspect(NamedTuple):
    row: int
    given: int
    suggested: int
    margin: float
    probability: float | None


class Review(NamedTuple):
    """What the page and the contact sheet show."""

    title: str
    rows: Rows
    classes: Sequence[str]
    suspects: Sequence[Suspect]
    total: int
    """How many rows were audited."""
    picture: Callable[[int], "Image.Image"] | None
    corrected: str
    """The name of the table that the page downloads."""
    next_command: str
    """The command that trains on that table."""


def write_page(path: Path, review: Review) -> None:
    """Names reach the page only as JSON, which its script puts into text nodes."""
    title, rows, classes, suspects, total, picture, corrected, next_command = review
    shown = suspects[:MAX_SUSPECTS]
    cards = [
        {
            **each._asdict(),
            "name": _key(rows, each.row) or f"row {each.row}",
            "text": rows.texts[each.row] if rows.texts else "",
        }
        for each in shown
    ]
    data: dict[str, Any] = {"classes": classes, "suspects": cards, "table": _table(rows, classes)}
    # Decisions are kept by row, so they carry over to another audit of the same labels.
    data["key"] = hashlib.sha256(json.dumps([title, classes, data["table"]]).encode()).hexdigest()
    data |= {
        "title": title,
        "total": total,
        "found": len(suspects),
        "file": corrected,
        "then": next_command,
    }
    if picture:
        with ThreadPoolExecutor(4) as pool:
            pictures = pool.map(lambda each: _inline(picture(each.row)), shown)
            for card, source in zip(cards, pictures, strict=True):
                card["picture"] = source
    html, style, script = (
        files(__package__).joinpath(f"review.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    )
    page = string.Template(html).substitute(
        signature=SIGNATURE,
        style=style,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    path.write_text(page, "utf-8", newline="\n")


def _key(rows: Rows, row: int) -> str:
    name = rows.names[row]
    return readable(Path(name).relative_to(rows.root).as_posix()) if rows.root else name


def _table(rows: Rows, classes: Sequence[str]) -> dict[str, Any]:
    """Every row as it will be downloaded, by column, guarded against spreadsheets."""

    def guarded(cells: Sequence[str]) -> list[str]:
        return list(map(as_text, cells))

    columns: dict[str, Sequence[str | int]] = {}
    if rows.root is None:
        columns["index"] = list(range(len(rows)))
    if any(rows.names):
        columns["file" if rows.root else "id"] = guarded([_key(rows, r) for r in range(len(rows))])
    columns["label"] = guarded(rows.labels)
    if set(rows.splits) != {"train"}:
        columns["split"] = rows.splits
    if rows.texts:
        columns["text"] = guarded(rows.texts)
    return {"columns": columns, "classes": guarded(classes)}


def _inline(image: "Image.Image") -> str:
    """A tiny image is kept without loss, since the page enlarges it."""
    image, buffer = image.convert("RGB"), io.BytesIO()
    image.thumbnail((_SIDE, _SIDE))
    kind = "png" if max(image.size) <= 64 else "jpeg"
    image.save(buffer, kind, quality=80)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
