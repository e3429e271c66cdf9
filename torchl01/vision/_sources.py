"""The named sources of images."""

import abc
import contextlib
import gzip
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from http.client import HTTPException
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torchvision import datasets
from torchvision.datasets.utils import download_url

from torchl01._extras import needs_extra
from torchl01.vision import _cifar10n
from torchl01.vision._folders import FolderSource, TableSource
from torchl01.vision._images import Images

SourceName = Literal["folder", "digits", "fashion-mnist", "cifar10", "cifar10n"]


class _PublishedSource(abc.ABC):
    """A data set with fixed classes and a training and a test split, held in memory."""

    class_names: Sequence[str]

    def __init__(self, root: Path) -> None:
        self.root = root

    def classes(self) -> list[str]:
        return list(self.class_names)

    @abc.abstractmethod
    def download(self) -> None:
        """Fetch and unpack whatever ``root`` lacks."""

    @abc.abstractmethod
    def arrays(self, train: bool) -> tuple[Any, Any]:
        """Return 8-bit pixels and labels."""

    def load(self, split: str, classes: Sequence[str]) -> Images | None:
        if list(classes) != self.classes():
            raise ValueError(
                f"the model's classes {list(classes)} are not the data's {self.classes()}"
            )
        if split == "val":
            return None
        pixels, labels = self.arrays(train=split == "train")
        names = [f"{split}/{index}" for index in range(len(labels))]
        return Images(names, torch.as_tensor(labels, dtype=torch.int64), np.asarray(pixels))


class _Digits(_PublishedSource):
    class_names = tuple("0123456789")

    def download(self) -> None:
        """The images come with scikit-learn."""

    def arrays(self, train: bool) -> tuple[Any, Any]:
        with needs_extra("cli"):
            from torchl01.vision._digits import load_digits_split
        pixels, labels = load_digits_split(train)
        return (pixels * 255).round().to(torch.uint8), labels


@contextlib.contextmanager
def _downloading(name: str, manual_steps: Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except (OSError, HTTPException, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise OSError(f"cannot download {name} ({cause}). {manual_steps()}") from error


class _TorchvisionSource(_PublishedSource):
    dataset: Any

    @abc.abstractmethod
    def manual_steps(self) -> str:
        """Say which files go where."""

    def download(self) -> None:
        with _downloading(self.dataset.__name__, self.manual_steps):
            self.dataset(self.root, train=False, download=True)

    def arrays(self, train: bool) -> tuple[Any, Any]:
        data = self.dataset(self.root, train=train)
        return data.data, data.targets


class _FashionMNIST(_TorchvisionSource):
    dataset = datasets.FashionMNIST
    class_names = datasets.FashionMNIST.classes

    @property
    def folder(self) -> Path:
        return self.root / "FashionMNIST" / "raw"

    def download(self) -> None:
        # Repacked copies, such as Debian's, fail torchvision's checksum and would be fetched anew.
        for name, _ in self.dataset.resources:
            archive = self.folder / name
            if archive.is_file() and not archive.with_suffix("").exists():
                with contextlib.suppress(gzip.BadGzipFile, EOFError, zlib.error):
                    archive.with_suffix("").write_bytes(gzip.decompress(archive.read_bytes()))
        super().download()

    def manual_steps(self) -> str:
        files = ", ".join(name for name, _ in self.dataset.resources)
        return f"Fetch {files} from {self.dataset.mirrors[0]} and put them in {self.folder}."


class _CIFAR10(_TorchvisionSource):
    dataset = datasets.CIFAR10
    class_names = (
        *("airplane", "automobile", "bird", "cat", "deer"),
        *("dog", "frog", "horse", "ship", "truck"),
    )

    def manual_steps(self) -> str:
        return f"Fetch {self.dataset.url} and save it as {self.root / self.dataset.filename}."


class _CIFAR10N(_CIFAR10):
    """The training images have people's labels, and the test images their true ones."""

    def __init__(self, root: Path, label_set: _cifar10n.LabelSet) -> None:
        super().__init__(root)
        self.label_set, self.file = label_set, root / _cifar10n.FILE

    def download(self) -> None:
        super().download()
        steps = f"Fetch {_cifar10n.URL} and save it as {self.file}."
        with _downloading("CIFAR-10N", lambda: steps):
            if not self.file.is_file():
                download_url(_cifar10n.URL, self.root, _cifar10n.FILE)

    def arrays(self, train: bool) -> tuple[Any, Any]:
        pixels, truth = super().arrays(train)
        if not train:
            return pixels, truth
        labels = _cifar10n.read_labels(self.file)
        if labels["clean"].tolist() != list(truth):
            raise ValueError(
                f"the labels in {self.file} are not in the order of CIFAR-10's images: "
                f"fetch {_cifar10n.URL}"
            )
        return pixels, labels[self.label_set]


def open_source(
    name: SourceName, root: str, label_set: _cifar10n.LabelSet = "worst", labels: str | None = None
) -> FolderSource | TableSource | _PublishedSource:
    """Return the source of that name, without reading or fetching anything yet."""
    if labels is not None:
        if name != "folder":
            raise ValueError(f"data.labels is for a folder of images, not for the source {name}")
        return TableSource(Path(root).expanduser(), Path(labels).expanduser())
    sources: dict[str, Any] = {
        "folder": FolderSource,
        "digits": _Digits,
        "fashion-mnist": _FashionMNIST,
        "cifar10": _CIFAR10,
        "cifar10n": partial(_CIFAR10N, label_set=label_set),
    }
    return sources[name](Path(root).expanduser())
