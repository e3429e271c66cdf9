"""The files beside an audit's table: a page to review the suspects on, and a contact sheet."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from torchl01.cli.outputs import companion
from torchl01.cli.printing import say
from torchl01.cli.review.contents import Review
from torchl01.cli.review.page import page_content
from torchl01.files.rows import Rows
from torchl01.files.writing import write_whole

if TYPE_CHECKING:
    from PIL import Image

_PICTURE_SIDE = 256
"""Pixels that are enough for the sheet."""


def pictures_of(rows: Rows) -> Callable[[int, int], "Image.Image"] | None:
    """A reader of each row's image, or None for other rows, which need no Pillow."""
    if rows.kind != "images":
        return None
    from torchl01.files.pictures import picture_of

    return partial(picture_of, rows)


def write_review(output: Path, review: Review, sheet_size: int) -> Path:
    """Write the page, and for images the sheet, beside the table. Return the page's path."""
    page = companion(output, ".html")
    content = page_content(review, page.parent)
    write_whole(page, lambda file: file.write_text(content, "utf-8", newline="\n"))
    say(f"Wrote a review page to {page}")
    if review.picture and sheet_size:
        _write_contact_sheet(companion(output, ".png"), review, review.picture, sheet_size)
    return page


def _write_contact_sheet(
    sheet: Path, review: Review, picture: Callable[[int, int], "Image.Image"], size: int
) -> None:
    from torchl01.cli.review.sheet import thumbnail, write_sheet

    rows, classes, suspects, total = review.rows, review.classes, review.suspects, review.total
    tiles = [
        (
            thumbnail(picture(each.row, _PICTURE_SIDE)),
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
    title = title if suspects else f"No suspect labels among {total} images"
    write_whole(sheet, lambda file: write_sheet(file, title, tiles))
    say(f"Wrote a contact sheet of the worst {len(tiles)} to {sheet}")
