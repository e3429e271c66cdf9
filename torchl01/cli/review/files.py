"""The files beside an audit's table: a page to review the suspects on, and a contact sheet."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchl01.audit.audit import Audit
from torchl01.cli.outputs import companion
from torchl01.cli.printing import say
from torchl01.cli.review.page import Review, Suspect, write_page
from torchl01.files.rows import Rows

if TYPE_CHECKING:
    from PIL import Image

_PICTURE_SIDE = 256
"""Pixels that are enough for the page and the sheet."""


def suspects_of(audit: Audit, chosen: Sequence[int]) -> list[Suspect]:
    """List an audit's suspects. `chosen` holds the row that each audited position stands for."""
    columns = (audit.index, audit.given, audit.suggested, audit.margin)
    likely = audit.error_probability is not None
    return [
        Suspect(
            row=chosen[place],
            given=given,
            suggested=better,
            margin=margin,
            probability=-math.expm1(margin) if likely else None,
        )
        for place, given, better, margin in zip(*(c.tolist() for c in columns), strict=True)
    ]


def pictures_of(rows: Rows) -> Callable[[int], "Image.Image"] | None:
    """A reader of each row's image, or None for embeddings, which need no Pillow."""
    if rows.features is not None:
        return None
    from torchl01.files.pictures import picture_of

    return lambda row: picture_of(rows, row, _PICTURE_SIDE)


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
    from torchl01.cli.review.sheet import thumbnail, write_sheet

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
