"""What each special route of the solver gains: fits with it and without."""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from unittest import mock

from benchmarks import data
from benchmarks.data import Split
from benchmarks.measure import table, timed
from benchmarks.settings import changed
from torchl01 import L01SVMHead, Result

_TURNS = 5
OFF = {
    "restarts": {"schedule.MAX_RESTARTS": 1},
    "sampling": {"iteration._FIRST_ROWS_PER_CLASS": math.inf},
    "feature side": {"methods.feature_side.MAX_FACTOR": 0},
    "Gram side": {"methods.gram_side.MAX_FACTOR": -1},
    "class blocks": {"methods.gradient._MAX_RANK": 1},
    "sampled scores": {"linear.feature_map._CLASSES_PER_SAMPLED_SCORE": -1e-9},
    "copied rows": {"linear.feature_map._MIN_COPY_BYTES": 0},
    "oneDNN": {},
}
Task = tuple[Callable[[], Split], dict[str, float], tuple[str, ...]]


def tasks(features: Path) -> dict[str, Task]:
    """Each with the head's arguments, and the routes that it takes."""
    tall, gaussians = partial(data.tall, 0), partial(data.gaussians, 0)
    return {
        "300 x 28, C = 100": (partial(tall, 300), {"C": 100.0}, ("restarts",)),
        "1,000,000 x 28, C = 4": (partial(tall, 10**6), {"C": 4.0}, ("sampling", "feature side")),
        "10,000 x 128, C = 4": (
            partial(gaussians, 10_000, 128, 10),
            {"C": 4.0},
            ("Gram side", "copied rows"),
        ),
        "Banking77": (
            lambda: data.draw(features, "banking", "clean", 0)[0],
            {},
            ("class blocks", "sampled scores", "oneDNN"),
        ),
        "100 classes": (
            partial(data.composed, features, 0, 20_000, 2),
            {},
            ("class blocks", "sampled scores"),
        ),
    }


def _fit(split: Split, options: dict[str, float], without: str | None) -> tuple[float, Result]:
    head = L01SVMHead(split.x.shape[1], split.classes, **options)
    only_mkl = mock.patch("torchl01.linalg.products._suits_onednn", return_value=False)
    with only_mkl if without == "oneDNN" else changed(OFF.get(without, {})):
        seconds = timed(partial(head.fit, split.x, split.y, progress=False))[1]
    return seconds, head.result


def _cell(fits: list[tuple[float, Result]]) -> str:
    times, results = zip(*fits, strict=True)
    return f"{median(times):.2f} s, objective {results[0].objective:.5g}, {results[0].status}"


def _rows(features: Path, only: str) -> Iterator[list[str]]:
    """The fits take turns, so that a slow minute slows them all."""
    for name, (draw, options, routes) in tasks(features).items():
        if only not in name:
            continue
        split = draw()
        fits: dict[str | None, list[tuple[float, Result]]] = {key: [] for key in (None, *routes)}
        for _ in range(_TURNS):
            for without, found in fits.items():
                found.append(_fit(split, options, without=without))
        for route in routes:
            yield [route, name, _cell(fits[None]), _cell(fits[route])]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.routes", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--only", default="", help="a part of the names of the tasks to run")
    args = parser.parse_args()
    table("Median times", ("route", "task", "with", "without"), _rows(args.features, args.only))


if __name__ == "__main__":
    main()
