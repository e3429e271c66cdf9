"""Decoding images, from files or from memory."""

import functools
import io
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from torchl01.files.folders import reads_heic
from torchl01.files.rows import Rows

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
"""For each of EXIF's orientations, the way back to upright."""
_DEPTHS = (8, 10, 12, 14, 16)
"""The bits that cameras and scanners fill of a 16-bit value."""
_WIDE_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")


class BrokenImage(ValueError):
    """An image that cannot be read."""

    def __init__(self, name: object, reason: str = "") -> None:
        super().__init__(f"cannot read the image {name}: {reason}" if reason else name)
        self.reason = reason


def read_image(
    source: str | os.PathLike[str] | bytes, least: int | None = None, *, name: str = ""
) -> Image.Image:
    """Decode a file, or its bytes, as upright RGB; or raise a `BrokenImage` that names it.

    If `least` pixels a side are enough, a large JPEG is decoded smaller and many times faster.
    """
    _register_heic()

    def opened() -> Any:
        return Image.open(io.BytesIO(source) if isinstance(source, bytes) else source)

    try:
        if not isinstance(source, bytes) and Path(source).exists() and not Path(source).is_file():
            raise ValueError("it is a pipe, a device or a folder")  # Reading it may never end.
        with opened() as image:
            if least:
                image.draft(None, (least, least))
            return upright_rgb(_with_low_bytes(image, opened))
    except Exception as error:  # Foreign bytes can fail with any type.
        reason = str(error) or type(error).__name__
        if isinstance(error, Image.UnidentifiedImageError):
            reason = "not an image"
        elif isinstance(error, Image.DecompressionBombError):
            reason = f"it has over {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels"
        raise BrokenImage(name or source, reason) from error


@functools.cache
def _register_heic() -> None:
    if reads_heic():
        import pillow_heif

        pillow_heif.register_heif_opener()


def _with_low_bytes(image: Any, opened: Callable[[], Any]) -> Image.Image:
    """Mend an image of 16-bit colour that does not fill those bits.

    Pillow keeps each value's high byte. Told the opposite byte order, it gives the low one.
    """
    tiles = list(getattr(image, "tile", None) or ())
    if not tiles or not _WIDE_COLOUR.search(str(tiles[0][3])):
        return image
    high = np.asarray(image)
    if high[..., :3].max() >= 1 << (_DEPTHS[-2] - 8):
        return image

    def swapped(mode: Any) -> Any:
        if isinstance(mode, tuple):
            return swapped(mode[0]), *mode[1:]
        return _WIDE_COLOUR.sub(lambda found: found[1] + ("L" if found[2] == "B" else "B"), mode)

    with opened() as again:
        again.tile = [tile._replace(args=swapped(tile.args)) for tile in tiles]
        values = high[..., :3].astype(np.uint16) << 8 | np.asarray(again)[..., :3]
    mended = Image.fromarray(np.dstack([_in_8_bits(values), high[..., 3:]]))
    mended.info = image.info
    return mended


def _in_8_bits(values: np.ndarray) -> np.ndarray:
    """Scale from the fewest usual bits that hold the values, or else from their own range."""
    low, high = int(values.min()), int(values.max())
    if low >= 0 and high < 1 << _DEPTHS[-1]:
        low, high = 0, next((1 << bits) - 1 for bits in _DEPTHS if high < 1 << bits)
    return ((values.astype(np.float32) - low) * (255 / max(high - low, 1))).round().astype(np.uint8)


def upright_rgb(image: Image.Image) -> Image.Image:
    """Show the image as a viewer would: turned by its EXIF tag, and over a white ground."""
    image.load()  # A TIFF is turned as it loads, and then has no such tag.
    try:
        turn = _TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # The pixels serve, whatever is wrong with the notes on them.
        turn = None
    if turn is not None:
        image = image.transpose(turn)
    if image.mode == "F":
        raise ValueError("floating-point pixels have no fixed range; save it with 8 or 16 bits")
    if image.mode.startswith("I"):  # Grey of 16 or 32 bits, which convert() would clip at 255
        image = Image.fromarray(_in_8_bits(np.asarray(image)))
    if image.has_transparency_data:
        ground = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(ground, image.convert("RGBA"))
    image = image.convert("RGB")
    image.info = {}  # So that it is not turned again.
    return image


def source_of(rows: Rows, row: int) -> bytes | Path:
    """Return the path of a row's image, or the bytes of its file."""
    return Path(rows.names[row]) if rows.encoded is None else rows.encoded[row]


def picture_of(rows: Rows, row: int, least: int | None = None) -> Image.Image:
    """Return a row's image. `least` is as in `read_image`."""
    if rows.pixels is not None:
        return Image.fromarray(rows.pixels[row])
    return read_image(source_of(rows, row), least, name=rows.names[row] or f"row {row}")


def is_pixels(image: object) -> bool:
    """Whether this is one image as an array of 8-bit grey, RGB or RGBA."""
    if not isinstance(image, np.ndarray) or image.dtype != np.uint8:
        return False
    return image.ndim == 2 or (image.ndim == 3 and image.shape[2] in (3, 4))


def as_picture(image: object) -> Image.Image:
    """Return a PIL image as it is, and make one of a path or of an array of 8-bit pixels."""
    if isinstance(image, Image.Image):
        return image
    if isinstance(image, str | os.PathLike):
        return read_image(image)
    if is_pixels(image):
        return Image.fromarray(np.asarray(image))
    raise ValueError(
        "an image must be a path, a PIL image or a (height, width, 3) array of uint8, "
        f"not a {type(image).__name__} {tuple(getattr(image, 'shape', ())) or ''}".strip()
    )
