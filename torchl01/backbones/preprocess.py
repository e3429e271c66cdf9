"""From an image to the tensor that a backbone takes."""

import dataclasses

import torch
from PIL import Image
from torch import Tensor
from torchvision import transforms
from torchvision.transforms import functional

from torchl01.files.pictures import upright_rgb

CROP_MODES = ("center", "squash", "border")
_MAX_ASPECT = 8
"""Of a longer image, the ends are cut off before it is scaled for a crop, to save memory."""


@dataclasses.dataclass(frozen=True)
class Preprocess:
    """Scale an image to ``resize_size``, take the central square of ``image_size``, normalise.

    ``crop_mode`` says what is scaled to that length: for "center" the shorter side, for "squash"
    both, and for "border" the longer, with the mean colour around it. The last two show the whole
    image if the two sizes are equal.
    """

    image_size: int
    resize_size: int
    mean: list[float]
    std: list[float]
    interpolation: str
    crop_mode: str = "center"

    def __post_init__(self) -> None:
        self._check_sizes()
        if self.crop_mode not in CROP_MODES:
            raise ValueError(f"crop_mode must be one of {CROP_MODES}, not {self.crop_mode!r}")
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
        image = upright_rgb(image)
        if self.crop_mode == "center":
            image = functional.center_crop(
                image, [min(side, _MAX_ASPECT * min(image.size)) for side in image.size[::-1]]
            )
        if not augment:
            return self._plain(image)
        size = [self.image_size] * 2
        if self.crop_mode != "center" and image.width != image.height:
            # Otherwise the random crops would leave out its ends.
            image = self._square(image, 2 * self.image_size)
        image = transforms.RandomResizedCrop(size, (0.6, 1.0), interpolation=self._mode)(image)
        if torch.rand(()) < 0.5:
            image = functional.hflip(image)
        return self._normalised(image)

    @property
    def _mode(self) -> transforms.InterpolationMode:
        return transforms.InterpolationMode(self.interpolation)

    def _plain(self, image: Image.Image) -> Tensor:
        if self.crop_mode == "center":
            image = functional.resize(image, [self.resize_size], self._mode)
        else:
            image = self._square(image, self.resize_size)
        return self._normalised(functional.center_crop(image, [self.image_size] * 2))

    def _square(self, image: Image.Image, side: int) -> Image.Image:
        """Return all of the image, squashed or padded to a square."""
        if self.crop_mode == "squash":
            return functional.resize(image, [side, side], self._mode)
        width, height = (max(round(each * side / max(image.size)), 1) for each in image.size)
        square = Image.new("RGB", (side, side), tuple(round(255 * each) for each in self.mean))
        corner = (side - width) // 2, (side - height) // 2
        square.paste(functional.resize(image, [height, width], self._mode), corner)
        return square

    def _normalised(self, image: Image.Image) -> Tensor:
        return functional.normalize(functional.to_tensor(image), self.mean, self.std)
