"""From an image file to the tensor that a backbone takes."""

import dataclasses
import os

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision import transforms
from torchvision.transforms import functional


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


@dataclasses.dataclass(frozen=True)
class Preprocess:
    """Scale the shorter side to ``resize_size``, crop a square of ``image_size``, normalise."""

    image_size: int
    resize_size: int
    mean: list[float]
    std: list[float]
    interpolation: str

    def __post_init__(self) -> None:
        self._check_sizes()
        if len(self.mean) != 3 or len(self.std) != 3 or min(self.std) <= 0:
            raise ValueError("mean and std each need three values, and std must be positive")

    def _check_sizes(self) -> None:
        if not 0 < self.image_size <= self.resize_size:
            raise ValueError(
                f"image_size ({self.image_size}) must be positive and at most "
                f"resize_size ({self.resize_size})"
            )

    def __call__(self, image: Image.Image, augment: bool = False) -> Tensor:
        """Return a (3, size, size) tensor; ``augment`` crops and mirrors at random."""
        image, size = upright_rgb(image), [self.image_size] * 2
        mode = transforms.InterpolationMode(self.interpolation)
        if augment:
            image = transforms.RandomResizedCrop(size, (0.6, 1.0), interpolation=mode)(image)
            if torch.rand(()) < 0.5:
                image = functional.hflip(image)
        else:
            image = functional.center_crop(functional.resize(image, [self.resize_size], mode), size)
        return functional.normalize(functional.to_tensor(image), self.mean, self.std)
