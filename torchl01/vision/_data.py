"""The data section of a config."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from torchl01.vision._cifar10n import LabelSet
from torchl01.vision._images import ImageDataset, Images
from torchl01.vision._preprocess import Preprocess
from torchl01.vision._sources import SourceName, open_source
from torchl01.vision.noise import flip_labels


@dataclasses.dataclass
class DataOptions:
    """Where the images come from and how they are fed.

    Args:
        source: An image folder, or a published data set.
        root: The image folder, or where the data set is stored.
        batch_size: Images in a batch, for each process.
        num_workers: Processes that decode images.
        augment: Crop and mirror training images at random. The head is refitted on plain ones.
        val_fraction: Share of each training class held out when there is no validation folder.
        noise: Share of the training labels to make wrong, the held-out ones included.
        noise_kind: Move a wrong label to the next class (pair), or to any other (uniform).
        seed: Chooses the wrong labels and the held-out images.
        label_set: Which of cifar10n's training labels to use.
        labels: A table of file names and labels, in the place of the class folders' names.
    """

    source: SourceName = "folder"
    root: str = "data"
    batch_size: int = 64
    num_workers: int = 0
    augment: bool = False
    val_fraction: float = 0.1
    noise: float = 0.0
    noise_kind: Literal["pair", "uniform"] = "pair"
    seed: int = 0
    label_set: LabelSet = "worst"
    labels: str | None = None

    def __post_init__(self) -> None:
        if self.batch_size < 1:
            raise ValueError(f"data.batch_size must be at least 1, not {self.batch_size}")
        if not 0 <= self.val_fraction < 1:
            raise ValueError(f"data.val_fraction must be in [0, 1), not {self.val_fraction}")
        if not 0 <= self.noise <= 1:
            raise ValueError(f"data.noise must be between 0 and 1, not {self.noise}")


class ImageData(pl.LightningDataModule):
    """Loaders over one source, numbered by ``classes`` and prepared by ``preprocess``."""

    def __init__(self, options: DataOptions, classes: Sequence[str], preprocess: Preprocess):
        super().__init__()
        self.options = options
        self.classes = classes
        self.preprocess = preprocess
        self._source = open_source(options.source, options.root, options.label_set, options.labels)
        self._splits: dict[str, Images | None] = {}

    def prepare_data(self) -> None:
        self._source.download()

    def images(self, split: str) -> Images:
        """Return a whole split. The training split has its injected noise and held-out images."""
        images = self._load(split)
        if images is None:
            raise ValueError(f"the data at {self.options.root} has no {split} folder")
        return images

    def loader(self, images: Images) -> DataLoader[Any]:
        """Return a loader over all of ``images``, in order."""
        return self._loader(ImageDataset(images, self.preprocess))

    def train_dataloader(self) -> DataLoader[Any]:
        data = self._training_rows(held_out=False, augment=self.options.augment)
        rows_here = math.ceil(len(data) / (self.trainer.world_size if self.trainer else 1))
        # BatchNorm cannot train on a last batch of one image.
        lone_image = rows_here > 1 and rows_here % self.options.batch_size == 1
        return self._loader(data, shuffle=True, drop_last=lone_image)

    def refit_dataloader(self) -> DataLoader[Any]:
        """Return the images of ``train_dataloader``: all of them, in order, not augmented."""
        return self._loader(self._training_rows(held_out=False))

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        if (images := self._load("val")) is not None:
            return self.loader(images)
        data = self._training_rows(held_out=True)
        return self._loader(data) if len(data) else []

    def held_out_labels(self) -> Tensor:
        """Those of ``val_dataloader``."""
        if (images := self._load("val")) is not None:
            return images.labels
        return self.images("train").labels[self._training_rows(held_out=True).indices]

    def test_dataloader(self) -> DataLoader[Any]:
        return self.loader(self.images("test"))

    def _load(self, split: str) -> Images | None:
        if split not in self._splits:
            images, options = self._source.load(split, self.classes), self.options
            if images is not None and split == "train" and options.noise:
                labels = flip_labels(
                    images.labels,
                    len(self.classes),
                    options.noise_kind,
                    options.noise,
                    options.seed,
                )
                images = dataclasses.replace(images, labels=labels)
            self._splits[split] = images
        return self._splits[split]

    def _training_rows(self, held_out: bool, augment: bool = False) -> Subset[Any]:
        images = self.images("train")
        fraction = self.options.val_fraction if self._load("val") is None else 0.0
        # With the seed of the noise, the same permutation would hold out only wrong labels.
        mask = _hold_out(images.labels, fraction, self.options.seed + 1)
        rows = (mask == held_out).nonzero().flatten().tolist()
        return Subset(ImageDataset(images, self.preprocess, augment), rows)

    def _loader(self, data: Dataset[Any], **options: Any) -> DataLoader[Any]:
        on_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            data,
            batch_size=self.options.batch_size,
            num_workers=self.options.num_workers,
            pin_memory=on_cuda,
            **options,
        )


def _hold_out(labels: Tensor, fraction: float, seed: int) -> Tensor:
    """Mark a share of each class, rounded down so that no class loses its last row."""
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    by_class = order[labels[order].argsort(stable=True)].split(labels.bincount().tolist())
    mask = torch.zeros(len(labels), dtype=torch.bool)
    for rows in by_class:
        mask[rows[: int(fraction * len(rows))]] = True
    return mask
