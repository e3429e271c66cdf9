"""The training benchmarks' tasks: images, or frozen features for a small network."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks import data
from benchmarks.data import Split
from benchmarks.sources import read_cifar, read_cifar50, read_fashion
from torchl01.vision.noise import flip_labels

_HELD_OUT_SHARE = 0.2


class Task(NamedTuple):
    split: Split
    wrong: Tensor
    """Which training labels are."""


def _task(
    x: Tensor, sets: dict[str, Tensor], test: tuple[Tensor, Tensor], labels: str, seed: int
) -> Task:
    """`sets` has the true labels under "y". `labels` is "clean", another set, or as "30% pair"."""
    given = sets[labels] if labels in sets else sets["y"]
    if "%" in labels:
        rate, kind = labels.split("% ")
        given = flip_labels(given, int(test[1].max()) + 1, kind, int(rate) / 100, seed)
    return Task(Split(x, given, *test), given != sets["y"])


def images(source: Path, name: str, labels: str, seed: int, *, rows: int, held_out: bool) -> Task:
    """With `held_out`, further training images and their true labels stand in for the test set."""
    if name == "fashion":
        (x, y), (unseen, truth) = (read_fashion(source, split) for split in ("train", "t10k"))
        chosen = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))[:rows]
        return _task(x[chosen] / 255, {"y": y[chosen]}, (unseen / 255, truth), labels, seed)
    if name == "cifar50":
        (x, y), (unseen, truth) = (read_cifar50(source, split) for split in ("train", "test"))
        order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
        x, sets = x[order], {"y": y[order]}
    else:
        (x, sets), (unseen, test_sets) = (read_cifar(source, split) for split in ("train", "test"))
        truth = test_sets["y"]
    if held_out:
        rows = min(rows, round((1 - _HELD_OUT_SHARE) * len(x)))
        unseen, truth = x[rows : 2 * rows], sets["y"][rows : 2 * rows]
    sets = {key: each[:rows] for key, each in sets.items()}
    return _task(x[:rows] / 127.5 - 1, sets, (unseen / 127.5 - 1, truth), labels, seed)


def features(folder: Path, name: str, labels: str, seed: int, *, rows: int, held_out: bool) -> Task:
    """The "tail" is CIFAR-10 with classes that fall from 1000 rows to 50, and an even test set."""
    sets, test = data.load_features(folder, "cifar" if name == "tail" else name)
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(len(sets["y"]), generator=generator)
    if held_out:
        unseen, order = order.tensor_split([round(_HELD_OUT_SHARE * len(order))])
        test = {"x": sets["x"][unseen], "y": sets["y"][unseen]}
    chosen = order[:rows]
    if name == "tail":
        sizes = 1000 * 20 ** -torch.linspace(0, 1, 10)[torch.randperm(10, generator=generator)]
        by_class = (order[sets["y"][order] == label] for label in range(10))
        chosen = torch.cat(
            [each[: int(size.round())] for each, size in zip(by_class, sizes, strict=True)]
        )
    sets = {key: each[chosen] for key, each in sets.items() if key != "views"}
    split = data.scaled(sets.pop("x"), sets["y"], test["x"], test["y"])
    return _task(split.x, sets, (split.x_test, split.y_test), labels, seed)


def crop_and_mirror(batch: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Shift each image by up to 4 pixels, and mirror half of them."""
    count, _, side, _ = batch.shape
    padded = nn.functional.pad(batch, (4, 4, 4, 4), mode="reflect").permute(0, 2, 3, 1)
    rows, columns = torch.randint(9, (2, count, 1)) + torch.arange(side)
    columns = columns.where(torch.rand(count, 1) < 0.5, columns.flip(1))
    cropped = padded[torch.arange(count)[:, None, None], rows[:, :, None], columns[:, None]]
    return cropped.permute(0, 3, 1, 2), labels
