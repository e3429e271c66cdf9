"""What fits ask of an accelerator, counted on the tests' simulated one. It needs a checkout."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import data
from benchmarks.measure import table
from benchmarks.problems import gaussian_problems
from tests.device import simulated
from torchl01 import L01SVMHead, solve, solve_batch


def _counted(name: str, fit: Callable[[], object]) -> list[object]:
    with simulated.counting() as counts:
        fit()
    return [name, counts.launches.total(), counts.syncs.total()]


def _rows(features: Path) -> Iterator[list[object]]:
    device = simulated.install()
    splits = {
        "Fashion, 60,000 x 1280": data.fashion(features, 0),
        "Gaussian, 5000 x 384": data.gaussians(0, 5000, 384, 10),
    }
    for name, split in splits.items():
        x, y = split.x.to(device), split.y.to(device)
        for label, C in ("", None), (", C = 4", 4.0):
            head = L01SVMHead(x.shape[1], split.classes, C).to(device)
            yield _counted(f"L01SVMHead{label}: {name}", partial(head.fit, x, y))
    x, y = (each.to(device) for each in gaussian_problems(256, 300, 10))
    yield _counted("solve: 300 x 10", partial(solve, x[0], y[0]))
    yield _counted("solve_batch: 256 of those", partial(solve_batch, x, y))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.launches", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    table("Calls", ("fit", "launches", "waits"), _rows(parser.parse_args().features))


if __name__ == "__main__":
    main()
