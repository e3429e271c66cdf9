"""Readers for the benchmarks' public files."""

import csv
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchl01.files.cifar10n import FILE, read_labels

Labels = dict[str, Tensor]
"""The true labels under "y", and any that people gave under names of their own."""

_CIFAR_ROWS, _CIFAR_TEST_ROWS_A_CLASS = 20_000, 500


def read_fashion(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """Return the (m, 1, 28, 28) uint8 images and the labels of "train" or "t10k"."""

    def read(name: str, header: int) -> Tensor:
        raw = gzip.decompress((folder / f"{split}-{name}-ubyte.gz").read_bytes())
        return torch.from_numpy(np.frombuffer(raw, np.uint8, offset=header).copy())

    return read("images-idx3", 16).view(-1, 1, 28, 28), read("labels-idx1", 8).long()


def read_cifar(folder: Path, split: str) -> tuple[Tensor, Labels]:
    """The (m, 3, 32, 32) uint8 images of "train" or "test", from a folder for each class.

    A class's files are numbered in CIFAR-10's order, so the true labels in CIFAR-10_human.pt say
    which file each of its rows is.
    """
    classes = sorted(path for path in (folder / split).iterdir() if path.is_dir())
    files = [iter(sorted(path.glob("*.jpg"))) for path in classes]
    if split == "train":
        labels = {name: y[:_CIFAR_ROWS] for name, y in read_labels(folder / FILE).items()}
        labels["y"] = labels.pop("clean")
    else:
        labels = {"y": torch.arange(len(classes)).repeat(_CIFAR_TEST_ROWS_A_CLASS)}
    images = [np.asarray(Image.open(next(files[c])).convert("RGB")) for c in labels["y"].tolist()]
    return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2), labels


def two_class_sets(folder: Path) -> Iterator[tuple[str, Any]]:
    """The folder's NAME.npz files that hold `x`, and `y` in -1/+1."""
    for path in sorted(folder.glob("*.npz")):
        arrays = np.load(path)
        if "x" in arrays and set(np.unique(arrays["y"])) == {-1, 1}:
            yield path.stem, arrays


def read_banking(folder: Path, split: str) -> tuple[list[str], Tensor]:
    """The questions of "train" or "test", and their intents numbered alphabetically."""
    with (folder / f"{split}.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    intents = np.unique([row["category"] for row in rows], return_inverse=True)[1]
    return [row["text"] for row in rows], torch.from_numpy(intents)


def read_cifar50(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """The (m, 3, 32, 32) uint8 images of "train" or "test" in cifar50.npz, and their labels."""
    arrays = np.load(folder / "cifar50.npz")
    files, training_rows = np.split(arrays["png"], arrays["ends"][:-1]), len(arrays["y"])
    files = files[:training_rows] if split == "train" else files[training_rows:]
    images = [np.asarray(Image.open(io.BytesIO(file.tobytes())).convert("RGB")) for file in files]
    labels = arrays["y" if split == "train" else "y_test"]
    return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2), torch.from_numpy(labels).long()


def read_machine_labelled(path: Path, split: str) -> tuple[list[str], Labels]:
    """The texts of "train" or "test".

    Training rows have the labels that rules or a language model gave them under "machine".
    """
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    classes = sorted({row["truth"] for row in rows})
    rows = [row for row in rows if row["split"] == split]
    columns = {"y": "truth", "machine": "label"} if split == "train" else {"y": "truth"}
    labels = {
        name: torch.tensor([classes.index(row[column]) for row in rows])
        for name, column in columns.items()
    }
    return [row["text"] for row in rows], labels
