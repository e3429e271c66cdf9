"""The data section of a config."""

import dataclasses
from typing import Literal

from torchl01.files.cifar10n import LabelSet
from torchl01.files.published import SourceName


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
