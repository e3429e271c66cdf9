"""The kernel heads' speed and memory beside SVC, both untuned, and MKL among noise kernels."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import data, methods
from benchmarks.data import Split
from benchmarks.measure import COLUMNS, isolated, table, timed
from torchl01 import L01MKLHead
from torchl01.kernels import Columns

METHODS = {
    "L01KernelHead": methods.kernel_head,
    "L01KernelHead, ridge=0": partial(methods.kernel_head, ridge=0),
    "SVC": methods.svc,
}


def twonorm(folder: Path, seed: int) -> Split:
    arrays = np.load(folder / "twonorm.npz")
    order = torch.randperm(7400, generator=torch.Generator().manual_seed(seed))
    x, y = torch.from_numpy(arrays["x"])[order], torch.from_numpy(arrays["y"] > 0).long()[order]
    return Split(x[:5180], y[:5180], x[5180:], y[5180:])


def synthetic(rate: float, seed: int) -> Split:
    """Twonorm's distribution at 100,000 rows."""
    y = torch.arange(110_000) % 2
    x = torch.randn(len(y), 20, generator=torch.Generator().manual_seed(seed))
    x += (2 * y[:, None] - 1) * 2 / 20**0.5
    return Split(x[:100_000], y[:100_000], x[100_000:], y[100_000:]).noisy("pair", rate, seed)


def fit_and_predict(draw: Callable[[int], Split], seeds: int) -> Iterator[list[str]]:
    for name, method in METHODS.items():
        runs = []
        for split in map(draw, range(seeds)):
            split = Split(split.x, split.y, split.x_test[:2000], split.y_test[:2000])
            model, fit, _ = timed(method(split))
            accuracy, predict, _ = timed(partial(model.accuracy, split))
            runs.append((fit, predict, accuracy, model.support()))
        fit, predict, accuracy, support = map(statistics.median, zip(*runs, strict=True))
        yield [name, f"{fit:.2f}", f"{predict:.3f}", f"{accuracy:.1f}", f"{support:.0f}"]


def among_noise(folder: Path) -> Iterator[list[str]]:
    """One Gaussian on a data set's own columns, and three on five columns of noise each."""
    for name in "wdbc", "heart-statlog", "pima":
        x, y = (torch.from_numpy(np.load(folder / f"{name}.npz")[key]) for key in "xy")
        size, zeroed = x.shape[1], 0
        edges = [0, *range(size, size + 16, 5)]
        kernels = [Columns("rbf", *pair) for pair in zip(edges, edges[1:], strict=False)]
        for seed in range(5):
            noise = torch.randn(len(x), 15, generator=torch.Generator().manual_seed(seed))
            head = L01MKLHead(size + 15, 2, kernels).fit(torch.cat([x / x.std(0), noise], 1), y)
            zeroed += int((head.kernel_weights[1:] == 0).sum())
        yield [name, f"{zeroed} of 15"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    args = parser.parse_args()
    columns = ("method", "fit, s", "predict 2000 rows, s", "accuracy, %", "support vectors")
    table("twonorm, 5180 x 20", columns, fit_and_predict(partial(twonorm, args.data), 5))
    draw = partial(data.fashion, args.features, rows=10_000)
    table("Fashion features, 10,000 x 1280", columns, fit_and_predict(draw, 1))
    split = data.draw(args.features, "cifar50", "clean", 0)[0]
    rows, test = split.y < 25, split.y_test < 25
    half = Split(split.x[rows], split.y[rows], split.x_test[test], split.y_test[test])
    table("25 of cifar50's classes, 4000 x 1280", columns, fit_and_predict(lambda _: half, 1))
    table("cifar50 features, 8000 x 1280", columns, fit_and_predict(lambda _: split, 1))
    large = (
        [
            f"L01KernelHead, {rate:.0%} flipped",
            *isolated(partial(synthetic, rate), methods.kernel_head, 1),
        ]
        for rate in (0.0, 0.1)
    )
    table("100,000 x 20", COLUMNS, large)
    table("Noise kernels", ("set", "given weight 0"), among_noise(args.data))


if __name__ == "__main__":
    main()
