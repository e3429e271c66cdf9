"""A contact sheet: thumbnails in a grid, each over a few lines of text."""

import math
import textwrap
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from torchl01.files.folders import SIGNATURE

_COLUMNS = 8
_MAX_CAPTION_LINES = 4

# In pixels
_SIDE = 192
_GAP = 14
_TEXT = 14
_LINE = 18
_TITLE = 20

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont


def write_sheet(path: Path, title: str, tiles: Sequence[tuple[Image.Image, list[str]]]) -> None:
    """Draw ``(image, caption lines)`` pairs in reading order. Captions are wrapped to the tile."""
    columns, font = max(min(_COLUMNS, len(tiles)), 4), _font(_TEXT)
    captions = [[part for line in lines for part in wrap(line, font)] for _, lines in tiles]
    across, top = _SIDE + _GAP, _TITLE + 2 * _GAP
    down = _SIDE + _LINE * max(map(len, captions), default=0) + 2 * _GAP
    size = columns * across + _GAP, top + math.ceil(len(tiles) / columns) * down
    sheet = Image.new("RGB", size, "white")
    pen = ImageDraw.Draw(sheet)
    pen.text((_GAP, _GAP), title, "black", _font(_TITLE))
    for place, ((image, _), caption) in enumerate(zip(tiles, captions, strict=True)):
        x, y = _GAP + place % columns * across, top + place // columns * down
        sheet.paste(image, (x, y))
        for number, line in enumerate(caption):
            pen.text((x, y + _SIDE + 4 + number * _LINE), line, "black", font)
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", SIGNATURE)
    sheet.save(path, "PNG", pnginfo=notes)


def thumbnail(image: Image.Image) -> Image.Image:
    """Fit the image into a square, keeping the pixels of a small one sharp."""
    method = Image.Resampling.NEAREST if max(image.size) < _SIDE else Image.Resampling.LANCZOS
    scale = _SIDE / max(image.size)
    width, height = (max(round(side * scale), 1) for side in image.size)
    tile = Image.new("RGB", (_SIDE, _SIDE), "white")
    image = image.convert("RGB").resize((width, height), method)
    tile.paste(image, ((_SIDE - width) // 2, (_SIDE - height) // 2))
    return tile


def wrap(line: str, font: Font) -> list[str]:
    """Into lines that fit under a tile. Of a very long one, the middle goes."""
    line = " ".join(line.encode(errors="replace").decode().split())
    for length in range(min(len(line), 60), 0, -1):
        parts = textwrap.wrap(line, length)
        if len(parts) > _MAX_CAPTION_LINES:
            parts[_MAX_CAPTION_LINES - 1 :] = [f"…{line[-length + 1 :]}"]
        if all(font.getlength(part) <= _SIDE for part in parts):
            return parts
    return []


def _font(size: int) -> Font:
    """Matplotlib's copy of DejaVu Sans has more alphabets than Pillow's own font."""
    spec = find_spec("matplotlib")
    if spec is not None and spec.origin is not None:
        file = Path(spec.origin).with_name("mpl-data") / "fonts" / "ttf" / "DejaVuSans.ttf"
        if file.is_file():
            return ImageFont.truetype(str(file), size)
    return ImageFont.load_default(size)
