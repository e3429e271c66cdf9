"""The pictures that the review page holds."""

import base64
import contextlib
import io
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

from PIL import Image

from torchl01.files.pictures import picture_of
from torchl01.files.rows import Rows

_PIXELS = 250_000_000
"""In all, which make a page of some 50 MB. The fewer pictures it has, the larger they are."""
_MIN_SIDE, _MAX_SIDE = 224, 1024
_BROWSER_FORMATS = (".jpg", ".jpeg", ".jfif", ".png", ".gif", ".webp", ".avif", ".bmp")


def page_pictures(
    rows: Rows, asked: Sequence[int], typical: Sequence[int], folder: Path
) -> dict[int, dict[str, str]]:
    """Return each row's `picture`, and if that is smaller than its file, a link to the `original`.

    `folder` is the page's.
    """
    side = min(max(math.isqrt(_PIXELS // max(len(asked), 1)), _MIN_SIDE), _MAX_SIDE)
    sides = dict.fromkeys(typical, _MIN_SIDE) | dict.fromkeys(asked, side)

    def pictures(row: int) -> dict[str, str]:
        image, file = picture_of(rows, row, sides[row] + 1), Path(rows.names[row])
        found = {"picture": _inline(image, sides[row])}
        has_file = rows.root is not None and file.suffix.lower() in _BROWSER_FORMATS
        if has_file and max(image.size) > sides[row]:
            with contextlib.suppress(ValueError):  # On Windows, it may be on another drive.
                relative = os.path.relpath(file.resolve(), folder.resolve())
                found["original"] = quote(os.fsencode(Path(relative).as_posix()))
        return found

    with ThreadPoolExecutor(4) as pool:
        return dict(zip(sides, pool.map(pictures, sides), strict=True))


def _inline(image: Image.Image, side: int) -> str:
    """A tiny image is kept without loss, since the page enlarges it."""
    image, buffer = image.convert("RGB"), io.BytesIO()
    image.thumbnail((side, side))
    kind = "png" if max(image.size) <= 64 else "jpeg"
    image.save(buffer, kind, quality=80)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
