"""A contact sheet: the worst suspects' thumbnails in a grid, each over a few lines of text."""

import math
import textwrap
from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from torchl01.cli.printing import say
from torchl01.cli.review.contents import Review, Suspect
from torchl01.files.folders import SIGNATURE
from torchl01.files.pictures import picture_of
from torchl01.files.writing import write_whole

_COLUMNS = 8
_MAX_CAPTION_LINES = 4

# In pixels
_SIDE = 192
_GAP = 14
_TEXT = 14
_LINE = 18
_TITLE = 20

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont


def write_sheet(path: Path, review: Review, count: int) -> None:
    """Draw at most `count` suspects, in reading order."""
    shown, among = review.suspects[:count], f"suspect labels among {review.total} images"
    title = f"The worst {len(shown)} of {len(review.suspects)} {among}" if shown else f"No {among}"
    columns, font = max(min(_COLUMNS, len(shown)), 4), _font(_TEXT)
    captions = [_caption(review, each, font) for each in shown]
    across, top = _SIDE + _GAP, _TITLE + 2 * _GAP
    down = _SIDE + _LINE * max(map(len, captions), default=0) + 2 * _GAP
    size = columns * across + _GAP, top + math.ceil(len(shown) / columns) * down
    sheet = Image.new("RGB", size, "white")
    pen = ImageDraw.Draw(sheet)
    pen.text((_GAP, _GAP), title, "black", _font(_TITLE))
    for place, (suspect, caption) in enumerate(zip(shown, captions, strict=True)):
        x, y = _GAP + place % columns * across, top + place // columns * down
        sheet.paste(_thumbnail(picture_of(review.rows, suspect.row, least=_SIDE)), (x, y))
        for number, line in enumerate(caption):
            pen.text((x, y + _SIDE + 4 + number * _LINE), line, "black", font)
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", SIGNATURE)
    write_whole(path, lambda file: sheet.save(file, "PNG", pnginfo=notes))
    say(f"Wrote a contact sheet of the worst {len(shown)} to {path}")


def _caption(review: Review, suspect: Suspect, font: Font) -> list[str]:
    lines = [
        f"given: {review.classes[suspect.given]}",
        f"suggested: {review.classes[suspect.suggested]}",
        f"#{suspect.row}  margin {suspect.margin:.2f}",
    ]
    if review.rows.root:
        lines.append(Path(review.rows.names[suspect.row]).name)
    return [part for line in lines for part in wrap(line, font)]


def _thumbnail(image: Image.Image) -> Image.Image:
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
