"""The published data sets that a config can name. torchvision downloads and reads them."""

from http.client import HTTPException
from pathlib import Path
from typing import Any

import numpy as np
from torchvision import datasets
from torchvision.datasets.utils import download_url

from torchl01.files import cifar10n
from torchl01.files.digits import load_digits_split
from torchl01.files.rows import Rows


def read_published(name: str, root: Path, label_set: str) -> Rows:
    """Return the training and test images of a data set, fetching what `root` lacks."""
    pixels: list[Any]
    labels: list[Any]
    if name == "digits":
        digits = load_digits_split(train=True), load_digits_split(train=False)
        pixels = [(images * 255).round().byte() for images, _ in digits]
        labels, classes = [each for _, each in digits], list("0123456789")
    else:
        train, test = _by_torchvision(name, root)
        pixels, labels = [train.data, test.data], [train.targets, test.targets]
        classes = train.classes
    if name == "cifar10n":
        labels[0] = _peoples_labels(root, label_set, truth=labels[0])
    places = [("train", n) for n in range(len(labels[0]))]
    places += [("test", n) for n in range(len(labels[1]))]
    return Rows(
        labels=[classes[label] for label in np.concatenate(labels).tolist()],
        splits=[split for split, _ in places],
        names=[f"{split}/{number}" for split, number in places],
        pixels=np.concatenate(pixels),
        class_order=classes,
    )


def _by_torchvision(name: str, root: Path) -> list[Any]:
    if name == "fashion-mnist":
        kind: Any = datasets.FashionMNIST
        files = ", ".join(file for file, _ in kind.resources)
        advice = (
            f"Fetch {files} from {kind.mirrors[0]} and put them in {root / 'FashionMNIST' / 'raw'}"
        )
    else:
        kind = datasets.CIFAR10
        advice = f"Fetch {kind.url} and save it as {root / kind.filename}"
    try:
        return [kind(root, train=train, download=train) for train in (True, False)]
    except (OSError, HTTPException, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise OSError(f"cannot download {kind.__name__} ({cause}). {advice}") from error


def _peoples_labels(root: Path, label_set: str, truth: list[int]) -> Any:
    file = root / cifar10n.FILE
    try:
        download_url(cifar10n.URL, root, cifar10n.FILE)
    except (OSError, HTTPException, RuntimeError) as error:
        raise OSError(
            f"cannot download CIFAR-10N ({error}). Fetch {cifar10n.URL} and save it as {file}"
        ) from error
    labels = cifar10n.read_labels(file)
    if labels["clean"].tolist() != list(truth):
        raise ValueError(
            f"the labels in {file} are not in the order of CIFAR-10's images: fetch {cifar10n.URL}"
        )
    return labels[label_set]
