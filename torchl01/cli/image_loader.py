"""The loader through which images train a backbone."""

import math
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchl01.backbones.preprocess import Preprocess
from torchl01.files.pictures import picture_of
from torchl01.files.rows import Rows


class ImageDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs of a preprocessed image and its class number, for the `chosen` rows."""

    def __init__(
        self,
        rows: Rows,
        chosen: list[int],
        classes: Sequence[str],
        preprocess: Preprocess,
        *,
        augment: bool,
    ) -> None:
        self.rows, self.chosen, self.preprocess, self.augment = rows, chosen, preprocess, augment
        self.labels = rows.class_numbers(chosen, classes)

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        picture = picture_of(self.rows, self.chosen[index])
        return self.preprocess(picture, self.augment), self.labels[index]


def image_loader(
    images: ImageDataset,
    trainer: pl.Trainer | None,
    *,
    batch_size: int,
    num_workers: int,
    training: bool,
) -> DataLoader[Any]:
    """Return a loader that is shuffled for `training`, and otherwise gives every image in order."""
    rows_here = math.ceil(len(images) / (trainer.world_size if trainer else 1))
    # BatchNorm cannot train on a last batch of one image.
    lone_image = rows_here > 1 and rows_here % batch_size == 1
    return DataLoader(
        images,
        batch_size=batch_size,
        shuffle=training,
        drop_last=training and lone_image,
        num_workers=num_workers,
        persistent_workers=num_workers > 0,  # Spawning one takes seconds.
        pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
    )
