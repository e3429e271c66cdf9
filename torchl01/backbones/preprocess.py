"""From an image to the tensor that a backbone takes."""

import dataclasses

import torch
from PIL import Image
from torch import Tensor
from torchvision import transforms
from torchvision.transforms import functional

from torchl01.files.pictures import upright_rgb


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
