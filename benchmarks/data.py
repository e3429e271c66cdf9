"""The benchmarks' data. Every method is given the same centred, unit-scale float32 rows."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchl01.vision.noise import flip_labels


@dataclass(frozen=True)
class Split:
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor

    @property
    def classes(self) -> int:
        return int(self.y_test.max()) + 1

    def noisy(self, kind: str, rate: float, seed: int) -> "Split":
        return replace(self, y=flip_labels(self.y, self.classes, kind, rate, seed))

    def held_out(self, rows: int) -> "Split":
        """The last training rows in the place of the test set, for tuning."""
        return Split(self.x[:-rows], self.y[:-rows], self.x[-rows:], self.y[-rows:])


def scaled(x: Tensor, y: Tensor, x_test: Tensor, y_test: Tensor) -> Split:
    """`x` must be a fresh copy: it is scaled in place."""
    mean = x.mean(0)
    scale = torch.linalg.vector_norm(x.sub_(mean), dim=1).square().mean().sqrt()
    return Split(x.div_(scale), y, (x_test - mean) / scale, y_test)


def load_features(folder: Path, name: str) -> list[dict[str, Tensor]]:
    return [torch.load(folder / f"{name}-{split}.pt", mmap=True) for split in ("train", "test")]


def draw(
    folder: Path, name: str, labels: str, seed: int, rows: int | list[int] = 10_000
) -> tuple[Split, Tensor]:
    """A seeded draw of so many rows, or so many of each class, and which labels are wrong.

    `labels` is "clean", the name of a set of people's labels, or such as "30% pair".
    """
    train, test = load_features(folder, name)
    order = torch.randperm(len(train["y"]), generator=torch.Generator().manual_seed(seed))
    if isinstance(rows, int):
        chosen = order[:rows]
    else:
        chosen = torch.cat([order[train["y"][order] == c][:size] for c, size in enumerate(rows)])
    true = train["y"][chosen]
    split = scaled(train["x"][chosen], true, test["x"], test["y"])
    if "%" in labels:
        rate, kind = labels.split("% ")
        split = split.noisy(kind, int(rate) / 100, seed)
    elif labels != "clean":
        split = replace(split, y=train[labels][chosen])
    return split, split.y != true


def all_but_100(folder: Path, name: str, labels: str, seed: int) -> Split:
    """All training rows but a seeded 100, so that the draws of a small set differ."""
    train, test = load_features(folder, name)
    order = torch.randperm(len(train["y"]), generator=torch.Generator().manual_seed(seed))
    split = scaled(train["x"][order], train[labels][order], test["x"], test["y"])
    return replace(split, x=split.x[100:], y=split.y[100:])


def long_tail(folder: Path, name: str, labels: str, seed: int) -> Split:
    """Ten classes that fall from 1000 rows to 50 in a seeded order, and test rows likewise."""
    order = torch.randperm(10, generator=torch.Generator().manual_seed(seed))
    shares = 20 ** -torch.linspace(0, 1, 10)[order]
    split = draw(folder, name, labels, seed, (1000 * shares).round().long().tolist())[0]
    places = [(split.y_test == label).nonzero()[:, 0] for label in range(10)]
    test = torch.cat([p[: round(len(p) * s)] for p, s in zip(places, shares.tolist(), strict=True)])
    return replace(split, x_test=split.x_test[test], y_test=split.y_test[test])


def with_copies(
    folder: Path, seed: int, share: float, times: int, augmented: bool
) -> tuple[Split, Tensor, Tensor]:
    """1800 of the first 2000 CIFAR-10N rows (worst), of which a `share` is stored so many `times`.

    It also returns which labels are wrong, and where the 1800 originals are after a shuffle.
    """
    train, test = load_features(folder, "cifar")
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randperm(2000, generator=generator)[:1800]
    copied = rows[: round(share * len(rows))]
    copies = [(train["views"][k] if augmented else train["x"])[copied] for k in range(times - 1)]
    x, sources = torch.cat([train["x"][rows], *copies]), torch.cat([rows, *[copied] * (times - 1)])
    order = torch.randperm(len(x), generator=generator)
    labels = train["worst"][sources[order]]
    split = scaled(x[order], labels, test["x"], test["y"])
    return split, labels != train["y"][sources[order]], order.argsort()[: len(rows)]


def fashion(folder: Path, seed: int, rows: int | list[int] = 60_000) -> Split:
    return draw(folder, "fashion", "clean", seed, rows)[0]


def composed(folder: Path, seed: int, rows: int, parts: int) -> Split:
    """10^parts classes in 512 columns: the principal components of `parts` images, side by side."""
    train, test = load_features(folder, "fashion")
    sample = train["x"][:10_000] - train["x"][:10_000].mean(0)
    axes = torch.linalg.eigh(sample.T @ sample).eigenvectors.flip(1)[:, : -(-512 // parts)]
    generator = torch.Generator().manual_seed(seed)

    def rows_of(source: dict[str, Tensor], count: int) -> tuple[Tensor, Tensor]:
        images = torch.randint(len(source["y"]), (count, parts), generator=generator)
        x = (source["x"] @ axes)[images].flatten(1)[:, :512].contiguous()
        return x, (source["y"][images] * 10 ** torch.arange(parts)).sum(1)

    return scaled(*rows_of(train, rows), *rows_of(test, 10_000))


def tall(seed: int, rows: int, columns: int = 28) -> Split:
    """Synthetic rows of HIGGS's shape: two overlapping classes with a slightly curved boundary."""
    generator = torch.Generator().manual_seed(seed)

    def rows_of(count: int) -> tuple[Tensor, Tensor]:
        x = torch.randn(count, columns, generator=generator)
        noise = 2.5 * torch.randn(count, generator=generator)
        x[:, 1::2] += 0.8 * x[:, ::2]
        return x, (x[:, :5].sum(1) + 0.5 * x[:, 5] * x[:, 6] + noise > 0).long()

    return scaled(*rows_of(rows), *rows_of(100_000))


def gaussians(seed: int, rows: int, columns: int, classes: int) -> Split:
    """Classes whose centres are about 4.5 deviations apart, with 10% of the labels flipped."""
    generator = torch.Generator().manual_seed(seed)
    centres = torch.randn(classes, columns, generator=generator) * (10 / columns) ** 0.5

    def rows_of(count: int) -> tuple[Tensor, Tensor]:
        y = torch.arange(count) % classes
        return torch.randn(count, columns, generator=generator).add_(centres[y]), y

    return scaled(*rows_of(rows), *rows_of(10_000)).noisy("pair", 0.1, seed)
