"""The loaders through which a config's images train a backbone."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pytorch_lightning as pl
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchl01.backbones.preprocess import Preprocess
from torchl01.cli.config.sources import Splits
from torchl01.files.pictures import picture_of
from torchl01.files.rows import Rows


class ImageDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs of a preprocessed image and its class number."""

    def __init__(
        self, rows: Rows, classes: Sequence[str], preprocess: Preprocess, augment: bool
    ) -> None:
        self.rows, self.preprocess, self.augment = rows, preprocess, augment
        self.labels = rows.class_numbers(rows.labelled(), classes)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.preprocess(picture_of(self.rows, index), self.augment), self.labels[index]


class ImageData(pl.LightningDataModule):
    """Loaders over a source's splits, whose images `preprocess` prepares."""

    def __init__(self, splits: Splits, preprocess: Preprocess) -> None:
        super().__init__()
        self.splits, self.preprocess, self.options = splits, preprocess, splits.data

    def prepare_data(self) -> None:
        self.splits.source.download()

    @cached_property
    def _training(self) -> Rows:
        return self.splits.training()

    def train_dataloader(self) -> DataLoader[Any]:
        ranks = self.trainer.world_size if self.trainer else 1
        rows_here = math.ceil(len(self._training) / ranks)
        # BatchNorm cannot train on a last batch of one image.
        lone_image = rows_here > 1 and rows_here % self.options.batch_size == 1
        return self._loader(
            self._training, augment=self.options.augment, shuffle=True, drop_last=lone_image
        )

    def refit_dataloader(self) -> DataLoader[Any]:
        """Return the images of `train_dataloader`: all of them, in order, not augmented."""
        return self._loader(self._training)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        rows = self.splits.validation()
        return self._loader(rows) if len(rows) else []

    def _loader(self, rows: Rows, *, augment: bool = False, **options: Any) -> DataLoader[Any]:
        on_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            ImageDataset(rows, self.splits.classes, self.preprocess, augment),
            batch_size=self.options.batch_size,
            num_workers=self.options.num_workers,
            pin_memory=on_cuda,
            **options,
        )
