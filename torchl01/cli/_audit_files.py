"""What an audit writes: a table of suspects, a page to review them on, and a contact sheet."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchl01.cli._outputs import companion
from torchl01.cli._page import Review, Suspect, write_page
from torchl01.cli._summary import say
from torchl01.cli._table import write_table
from torchl01.files.rows import Rows
from torchl01.heads.audit import Audit

if TYPE_CHECKING:
    from PIL import Image

_PICTURE = 256


def suspects_of(audit: Audit, chosen: Sequence[int]) -> list[Suspect]:
    """`chosen` holds the row that each of the audited positions stands for."""
    columns = (audit.index, audit.given, audit.suggested, audit.margin)
    likely = audit.error_probability is not None
    return [
        Suspect(chosen[place], given, better, margin, -math.expm1(margin) if likely else None)
        for place, given, better, margin in zip(*(c.tolist() for c in columns), strict=True)
    ]


def write_suspects(output: Path, review: Review, plain: bool) -> None:
    rows, classes = review.rows, review.classes
    header = ["index", "file", "given", "suggested", "margin", "error_probability"]
    table: Iterable[Any] = (
        (
            *(each.row, rows.names[each.row], classes[each.given], classes[each.suggested]),
            *(round(each.margin, 4), round(each.probability or 0, 4)),
            *([rows.texts[each.row]] if rows.texts else []),
        )
        for each in review.suspects
    )
    write_table(output, header + ["text"] * bool(rows.texts), table, plain)
    say(f"Wrote the suspects to {output}, worst first")


def pictures_of(rows: Rows) -> Callable[[int], "Image.Image"] | None:
    """A reader of each row's image, or None for embeddings, which need no Pillow."""
    if rows.features is not None:
        return None
    from torchl01.vision._preprocess import read_image

    return lambda row: read_image(rows.names[row], _PICTURE)


def write_review(output: Path, review: Review, sheet_size: int) -> Path:
    """Write the page, and for images the sheet, beside the table. Return the page's path."""
    page = companion(output, ".html")
    write_page(page, review)
    say(f"Wrote a review page to {page}")
    if review.picture and sheet_size:
        _write_contact_sheet(companion(output, ".png"), review, review.picture, sheet_size)
    return page


def _write_contact_sheet(
    sheet: Path, review: Review, picture: Callable[[int], "Image.Image"], size: int
) -> None:
    from torchl01.cli._sheet import thumbnail, write_sheet

    rows, classes, suspects, total = review.rows, review.classes, review.suspects, review.total
    tiles = [
        (
            thumbnail(picture(each.row)),
            [
                f"given: {classes[each.given]}",
                f"suggested: {classes[each.suggested]}",
                f"#{each.row}  margin {each.margin:.2f}",
                *([Path(rows.names[each.row]).name] if rows.root else []),
            ],
        )
        for each in suspects[:size]
    ]
    title = f"The worst {len(tiles)} of {len(suspects)} suspect labels among {total} images"
    write_sheet(sheet, title if suspects else f"No suspect labels among {total} images", tiles)
    say(f"Wrote a contact sheet of the worst {len(tiles)} to {sheet}")
