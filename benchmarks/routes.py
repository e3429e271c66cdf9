"""What each special route of the solver gains: hard-margin fits with it and without."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks import data
from benchmarks.data import Split
from benchmarks.measure import table, timed
from benchmarks.settings import with_settings
from torchl01 import L01SVMHead

OFF = {
    "restarts": {"batch.max_cost": 0},
    "sampling": {"sampling.max_share": 0},
    "bordering": {"gram.refactor_below": math.inf},
    "deflation": {"gram.max_deflated_classes": 0},
    "sampled operator": {"linear.classes_per_sampled_score": -1e-9},
    "oneDNN": {},
}
Task = tuple[Callable[[], Split], float | None, tuple[str, ...]]


def tasks(features: Path) -> dict[str, Task]:
    """Each with its C, and the routes that it takes."""
    fashion, tall = partial(data.fashion, features, 0), partial(data.tall, 0, 1_000_000)
    return {
        "300 x 28, C = 100": (partial(data.tall, 0, 300), 100.0, ("restarts",)),
        "1000 x 28, C = 1000": (partial(data.tall, 0, 1000), 1000.0, ("restarts",)),
        "1,000,000 x 28, C = 4": (tall, 4.0, ("sampling",)),
        "5000 x 256": (partial(data.gaussians, 0, 5000, 256, 10), None, ("bordering",)),
        "Fashion": (fashion, None, ("sampling", "deflation", "sampled operator", "oneDNN")),
        "Banking77": (
            lambda: data.draw(features, "banking", "clean", 0)[0],
            None,
            ("deflation", "sampled operator", "oneDNN"),
        ),
        "100 classes": (
            partial(data.composed, features, 0, 20_000, 2),
            None,
            ("deflation", "sampled operator"),
        ),
    }


def _fit(split: Split, C: float | None, without: str | None = None) -> str:
    head = with_settings(
        L01SVMHead(split.x.shape[1], split.classes, C, ridge=0), OFF[without] if without else {}
    )
    # The processor decides on oneDNN, so switching it off means pretending to be another.
    other_processor = mock.patch("torchl01.linalg.products._blas_is_slow", return_value=False)
    with other_processor if without == "oneDNN" else contextlib.nullcontext():
        seconds = timed(partial(head.fit, split.x, split.y, progress=False))[1]
    return f"{seconds:.2f} s, objective {head.result.objective:.5g}, {head.result.status}"


def _rows(features: Path, only: str) -> Iterator[list[str]]:
    for name, (draw, C, routes) in tasks(features).items():
        if only in name:
            split = draw()
            _fit(split, C)  # The first fit of a shape compiles its products.
            usual = _fit(split, C)
            yield from ([route, name, usual, _fit(split, C, without=route)] for route in routes)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.routes", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--only", default="", help="a part of the names of the tasks to run")
    args = parser.parse_args()
    table("One fit each", ("route", "task", "with", "without"), _rows(args.features, args.only))


if __name__ == "__main__":
    main()
