"""`solve_batch` beside a loop of its rivals, and beside a loop of `solve`."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from torch import Tensor

from benchmarks import data
from benchmarks.measure import table
from benchmarks.problems import episode_rows, gaussian_problems
from torchl01 import FitWarning, solve, solve_batch

_SINGLE_FITS = 32
"""A loop of `solve` is slow, so it gets only the first so many small problems."""


def _drawn_rows(file: Path, count: int, rows: int) -> tuple[Tensor, Tensor]:
    """Draws from one of the papers' sets, with each column scaled to [-1, 1]."""
    with np.load(file) as arrays:
        x, y = torch.from_numpy(arrays["x"]).float(), torch.from_numpy(arrays["y"])
    low, high = x.aminmax(dim=0)
    chosen = torch.rand(count, len(y), generator=torch.Generator().manual_seed(0)).argsort()[
        :, :rows
    ]
    return (2 * (x - low) / (high - low) - 1)[chosen], y[chosen]


def in_turns(*methods: Callable[[], Any], repeats: int = 3) -> list[tuple[float, Any]]:
    """Return each one's median seconds and its outcome. They take turns, so that noise hits all."""
    times: list[list[float]] = [[] for _ in methods]
    outcomes: list[Any] = [None] * len(methods)
    for _ in range(repeats):
        for place, method in enumerate(methods):
            start = time.perf_counter()
            outcomes[place] = method()
            times[place].append(time.perf_counter() - start)
    return list(zip(map(statistics.median, times), outcomes, strict=True))


def _race(name: str, x: Tensor, y: Tensor, C: float, rival: Any, singles: int) -> list[str]:
    problems = list(zip(x.expand(len(y), -1, -1), y, strict=True))
    (ours, batch), (theirs, _), (looped, results) = in_turns(
        partial(solve_batch, x, y, C),
        lambda: [rival(C=C).fit(rows.numpy(), labels.numpy()) for rows, labels in problems],
        lambda: [solve(rows, labels, C) for rows, labels in problems[:singles]],
    )
    objective = batch.objective[:singles].sum() / sum(each.objective for each in results)
    return [
        name,
        f"{1000 * ours / len(y):.2f}",
        f"{1000 * theirs / len(y):.2f}, {rival.__name__}",
        f"{1000 * looped / singles:.0f}",
        f"{100 * (objective - 1):+.1f}",
        f"{int(batch.certified.sum())}, {int(batch.constant.sum())}",
    ]


def _rows(features: Path, sets: Path) -> Iterator[list[str]]:
    small = partial(_race, C=1.0, rival=LinearSVC, singles=_SINGLE_FITS)
    yield small("256 of 300 x 10", *gaussian_problems(256, 300, 10))
    yield small("256 of 300 x 20, twonorm", *_drawn_rows(sets / "twonorm.npz", 256, 300))
    yield small("256 of 300 x 60, splice", *_drawn_rows(sets / "splice.npz", 256, 300))
    yield small("256 of 50 x 640", *gaussian_problems(256, 50, 640))
    yield small("256 of 200 x 10, 5 classes", *gaussian_problems(256, 200, 10, 5))

    split, generator = (
        data.draw(features, "cifar50", "clean", 0)[0],
        torch.Generator().manual_seed(0),
    )
    shots = split.x[:, :640][episode_rows(split.y, 1000, 5, 5, generator).flatten(1)]
    ways = torch.arange(5).repeat_interleave(5).expand(1000, -1)
    for scale, name in (1, "at unit scale"), (25, "with columns of spread 1"):
        x = scale * shots / shots.square().sum(2).mean().sqrt()
        yield small(
            f"1000 episodes of 25 x 640, 5 classes, {name}", x, ways, rival=LogisticRegression
        )

    sizes = torch.tensor([3, 5, 10, 25]).repeat(5)[:, None]
    tags = (torch.rand(20, 50, generator=generator).argsort() < sizes)[:, split.y[:5000]]
    yield _race("20 tags on 5000 x 1280, C = 10", split.x[:5000], tags, 10.0, LinearSVC, singles=20)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    args = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    columns = (
        "problems",
        "solve_batch",
        "rival",
        "solve",
        "objective over solve's, %",
        "certified, constant",
    )
    table("Milliseconds for each problem", columns, _rows(args.features, args.data))


if __name__ == "__main__":
    main()
