"""The loaders through which images train a backbone."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pytorch_lightning as pl
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchl01.backbones.preprocess import Preprocess
from torchl01.cli.options import BATCH_SIZE, Options
from torchl01.files.pictures import picture_of
from torchl01.files.rows import Rows

_MAX_WORKERS = 8
"""For each GPU. On a CPU they would only take cores from the network."""


@dataclass(eq=False)
class ImageDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs of a preprocessed image and its class number, for the `chosen` rows."""

    rows: Rows
    chosen: list[int]
    labels: Tensor
    preprocess: Preprocess
    augment: bool

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        picture = picture_of(self.rows, self.chosen[index])
        return self.preprocess(picture, self.augment), self.labels[index]


class ImageData(pl.LightningDataModule):
    """Loaders over the `trained` rows and the validation split, as the first rank chose them."""

    def __init__(
        self,
        rows: Rows,
        trained: list[int],
        classes: Sequence[str],
        preprocess: Preprocess,
        options: Options,
    ) -> None:
        super().__init__()
        self.rows, self.preprocess, self.augment = rows, preprocess, options.augment
        self.batch_size, self.num_workers = options.batch_size or BATCH_SIZE, options.num_workers
        held_out = [row for row in rows.labelled("val") if rows.labels[row] in classes]
        self.parts = {
            name: (chosen, rows.class_numbers(chosen, classes))
            for name, chosen in (("train", trained), ("val", held_out))
        }

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.parts = self.trainer.strategy.broadcast(self.parts)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train", training=True)

    def refit_dataloader(self) -> DataLoader[Any]:
        """Return the images of `train_dataloader`: all of them, in order, not augmented."""
        return self._plain_loader

    @cached_property
    def _plain_loader(self) -> DataLoader[Any]:
        """One for all refits, so that its workers last."""
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        return self._loader("val") if self.parts["val"][0] else []

    def _loader(self, part: str, *, training: bool = False) -> DataLoader[Any]:
        augment = training and self.augment
        images = ImageDataset(self.rows, *self.parts[part], self.preprocess, augment=augment)
        ranks = self.trainer.world_size if self.trainer else 1
        on_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        workers = self.num_workers
        if workers is None:
            workers = min((os.cpu_count() or 1) // ranks, _MAX_WORKERS) if on_cuda else 0
        # BatchNorm cannot train on a last batch of one image.
        rows_here = math.ceil(len(images) / ranks)
        has_lone_image = rows_here > 1 and rows_here % self.batch_size == 1
        return DataLoader(
            images,
            batch_size=self.batch_size,
            shuffle=training,
            drop_last=training and has_lone_image,
            num_workers=workers,
            persistent_workers=workers > 0,  # Spawning one takes seconds.
            pin_memory=on_cuda,
        )
