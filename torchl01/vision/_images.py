"""What every source of data hands over."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from torchl01.vision._preprocess import Preprocess, read_image


@dataclasses.dataclass(frozen=True)
class Images:
    """Labelled images. They are ``pixels`` in memory, or else the files at ``names``."""

    names: Sequence[str]
    labels: Tensor
    pixels: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.names)

    def read(self, index: int) -> Image.Image:
        if self.pixels is None:
            return read_image(self.names[index])
        return Image.fromarray(self.pixels[index])


@dataclasses.dataclass
class ImageDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs of a preprocessed image and its label."""

    images: Images
    preprocess: Preprocess
    augment: bool = False

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.preprocess(self.images.read(index), self.augment), self.images.labels[index]
