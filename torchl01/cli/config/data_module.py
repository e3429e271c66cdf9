"""The loaders through which a config's images train a backbone."""

from functools import cached_property
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from torchl01.backbones.preprocess import Preprocess
from torchl01.cli.config.sources import Splits
from torchl01.cli.image_loader import ImageDataset, image_loader
from torchl01.files.rows import Rows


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
        return self._loader(self._training, training=True)

    def refit_dataloader(self) -> DataLoader[Any]:
        """Return the images of `train_dataloader`: all of them, in order, not augmented."""
        return self._plain_loader

    @cached_property
    def _plain_loader(self) -> DataLoader[Any]:
        """One for all refits, so that its workers last."""
        return self._loader(self._training)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        rows = self.splits.validation()
        return self._loader(rows) if len(rows) else []

    def _loader(self, rows: Rows, *, training: bool = False) -> DataLoader[Any]:
        options = self.options
        images = ImageDataset(
            rows,
            rows.labelled(),
            self.splits.classes,
            self.preprocess,
            augment=training and options.augment,
        )
        return image_loader(
            images,
            self.trainer,
            batch_size=options.batch_size,
            num_workers=options.num_workers,
            training=training,
        )
