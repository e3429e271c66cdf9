"""What an audit writes: a table of suspects, a page to review them on, and a contact sheet."""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchl01.cli._outputs import companion
from torchl01.cli._page import Suspect, write_page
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


def write_audit_files(
    output: Path,
    rows: Rows,
    chosen: Sequence[int],
    classes: list[str],
    audit: Audit,
    options: argparse.Namespace,
    corrected: str,
    then: str,
) -> Path:
    """Return the page's path."""
    suspects = suspects_of(audit, chosen)
    header = ["index", "file", "given", "suggested", "margin", "error_probability"]
    table: Iterable[Any] = (
        (
            *(each.row, rows.names[each.row], classes[each.given], classes[each.suggested]),
            *(round(each.margin, 4), round(each.probability or 0, 4)),
            *([rows.texts[each.row]] if rows.texts else []),
        )
        for each in suspects
    )
    write_table(output, header + ["text"] * bool(rows.texts), table, options.plain_csv)
    say(f"Wrote the suspects to {output}, worst first")

    def picture(row: int) -> "Image.Image":
        from torchl01.vision._preprocess import read_image

        return read_image(rows.names[row], _PICTURE)

    read = picture if rows.features is None else None
    page = companion(output, ".html")
    write_page(page, str(options.path), rows, classes, suspects, len(chosen), read, corrected, then)
    say(f"Wrote a review page to {page}")
    if read and options.sheet_size:
        write_contact_sheet(output, rows, classes, suspects, len(chosen), read, options.sheet_size)
    return page


def write_contact_sheet(
    output: Path,
    rows: Rows,
    classes: Sequence[str],
    suspects: Sequence[Suspect],
    total: int,
    picture: Callable[[int], "Image.Image"],
    size: int,
) -> None:
    from torchl01.cli._sheet import thumbnail, write_sheet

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
    sheet = companion(output, ".png")
    title = f"The worst {len(tiles)} of {len(suspects)} suspect labels among {total} images"
    write_sheet(sheet, title if suspects else f"No suspect labels among {total} images", tiles)
    say(f"Wrote a contact sheet of the worst {len(tiles)} to {sheet}")
