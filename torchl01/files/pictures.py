"""Decoding images, from files or from pixels in memory."""

import os

import numpy as np
from PIL import Image, ImageOps

from torchl01.files.rows import Rows


def read_image(path: str | os.PathLike[str], least: int | None = None) -> Image.Image:
    """Decode a file as upright RGB, or raise a ValueError that names it.

    If `least` pixels a side are enough, a large JPEG is decoded smaller and many times faster.
    """
    try:
        with Image.open(path) as image:
            if least:
                image.draft(None, (least, least))
            return upright_rgb(image)
    # Pillow's decoders report damage under all of these types.
    except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path}: {error}") from error


def upright_rgb(image: Image.Image) -> Image.Image:
    """Show the image as a viewer would: turned by its EXIF tag, and over a white ground."""
    image = ImageOps.exif_transpose(image)
    if image.mode == "F":
        raise ValueError("floating-point pixels have no fixed range; save it with 8 or 16 bits")
    if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip at 255
        image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        ground = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(ground, image.convert("RGBA"))
    return image.convert("RGB")


def picture_of(rows: Rows, row: int, least: int | None = None) -> Image.Image:
    """Return a row's image. `least` is as in `read_image`."""
    if rows.pixels is not None:
        return Image.fromarray(rows.pixels[row])
    return read_image(rows.names[row], least)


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
