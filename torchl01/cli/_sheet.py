"""A contact sheet: thumbnails in a grid, each over a few lines of text."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image, ImageOps

_COLUMNS = 8
_THUMBNAIL_PIXELS = 256
_LINE_LENGTH = 24


def write_sheet(path: Path, title: str, tiles: Sequence[tuple[Image.Image, list[str]]]) -> None:
    """Draw ``(image, caption lines)`` pairs in reading order."""
    columns = max(min(_COLUMNS, len(tiles)), 4)
    rows = math.ceil(len(tiles) / columns)
    figure = Figure(figsize=(1.6 * columns, 2.1 * rows + 0.5), dpi=120, layout="constrained")
    figure.suptitle(title, parse_math=False)
    for place, (image, lines) in enumerate(tiles, start=1):
        axes = figure.add_subplot(rows, columns, place, xticks=[], yticks=[])
        axes.imshow(image)
        axes.set_xlabel("\n".join(map(_shorten, lines)), fontsize=8, parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(path)


def thumbnail(image: Image.Image) -> Image.Image:
    """Fit the image into a square, keeping the pixels of a small one sharp."""
    small = max(image.size) < _THUMBNAIL_PIXELS
    method = Image.Resampling.NEAREST if small else Image.Resampling.LANCZOS
    return ImageOps.pad(image.convert("RGB"), (_THUMBNAIL_PIXELS,) * 2, method, color="white")


def _shorten(line: str) -> str:
    line = line.encode(errors="replace").decode()
    if len(line) <= _LINE_LENGTH:
        return line
    half = _LINE_LENGTH // 2
    return f"{line[: half - 1]}…{line[-half:]}"
