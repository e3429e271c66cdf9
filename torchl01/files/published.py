"""The published data sets that a config can name, and their download."""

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

from torchl01.extras import needs_extra
from torchl01.files import cifar10n
from torchl01.files.rows import Rows
from torchl01.files.writing import write_whole

SourceName = Literal["folder", "digits", "fashion-mnist", "cifar10", "cifar10n"]


class PublishedSource(abc.ABC):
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

    def load(self, split: str, classes: Sequence[str]) -> Rows | None:
        """Return a split's rows, or None if there is no such split. `classes` are the model's."""
        if list(classes) != self.classes():
            raise ValueError(
                f"the model's classes {list(classes)} are not the data's {self.classes()}"
            )
        if split == "val":
            return None
        pixels, labels = self.arrays(train=split == "train")
        return Rows(
            labels=[classes[label] for label in np.asarray(labels).tolist()],
            splits=[split] * len(labels),
            names=[f"{split}/{index}" for index in range(len(labels))],
            pixels=np.asarray(pixels),
        )


class _Digits(PublishedSource):
    class_names = tuple("0123456789")

    def download(self) -> None:
        """The images come with scikit-learn."""

    def arrays(self, train: bool) -> tuple[Any, Any]:
        with needs_extra("cli"):
            from torchl01.files.digits import load_digits_split
        pixels, labels = load_digits_split(train)
        return (pixels * 255).round().to(torch.uint8), labels


@contextlib.contextmanager
def _downloading(name: str, manual_steps: Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except (OSError, HTTPException, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise OSError(f"cannot download {name} ({cause}). {manual_steps()}") from error


class _TorchvisionSource(PublishedSource):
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
                    content = gzip.decompress(archive.read_bytes())
                    write_whole(archive.with_suffix(""), partial(Path.write_bytes, data=content))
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

    def __init__(self, root: Path, label_set: cifar10n.LabelSet) -> None:
        super().__init__(root)
        self.label_set, self.file = label_set, root / cifar10n.FILE

    def download(self) -> None:
        super().download()
        steps = f"Fetch {cifar10n.URL} and save it as {self.file}."
        with _downloading("CIFAR-10N", lambda: steps):
            if not self.file.is_file():
                download_url(cifar10n.URL, self.root, cifar10n.FILE)

    def arrays(self, train: bool) -> tuple[Any, Any]:
        pixels, truth = super().arrays(train)
        if not train:
            return pixels, truth
        labels = cifar10n.read_labels(self.file)
        if labels["clean"].tolist() != list(truth):
            raise ValueError(
                f"the labels in {self.file} are not in the order of CIFAR-10's images: "
                f"fetch {cifar10n.URL}"
            )
        return pixels, labels[self.label_set]


def open_published(name: str, root: str, label_set: cifar10n.LabelSet = "worst") -> PublishedSource:
    """Return the data set of that name, without reading or fetching anything yet."""
    folder = Path(root).expanduser()
    if name == "cifar10n":
        return _CIFAR10N(folder, label_set)
    sources: dict[str, Callable[[Path], PublishedSource]] = {
        "digits": _Digits,
        "fashion-mnist": _FashionMNIST,
        "cifar10": _CIFAR10,
    }
    return sources[name](folder)
