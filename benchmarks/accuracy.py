"""Test accuracy on the Fashion features under label noise, few rows and imbalance."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from benchmarks import data, methods
from benchmarks.data import Split
from benchmarks.measure import spread, table, timed

METHODS = ("L01SVMHead", "L01SVMHeadCV", "logistic regression, best C")
NOISE = {"uniform": (0.0, 0.2, 0.4), "pair": (0.0, 0.2, 0.3, 0.4)}


def accuracies(
    draw: Callable[[int], Split], seeds: int, costs: tuple[float, ...], **options: Any
) -> tuple[list[list[float]], float]:
    """Each method's balanced accuracy for each seed, and the CV head's time in single fits.

    Logistic regression gets the C with the best mean on the test set, which flatters it.
    """
    runs, ratios = [], []
    for split in map(draw, range(seeds)):
        (one, once, _), (chosen, search, _) = (
            timed(method(split, **options)) for method in (methods.head, methods.head_cv)
        )
        if one.status != "certified":
            print(f"(L01SVMHead ended with status {one.status})")
        peers = [methods.softmax(split, C, **options)() for C in costs]
        runs.append([model.accuracy(split, balanced=True) for model in (one, chosen, *peers)])
        ratios.append(search / once)
    columns = [list(column) for column in zip(*runs, strict=True)]
    return [*columns[:2], max(columns[2:], key=sum)], statistics.median(ratios)


def noise(args: argparse.Namespace) -> None:
    found: dict[tuple[str, float], list[list[float]]] = {}

    def rows() -> Iterator[list[str]]:
        for kind, rates in NOISE.items():
            for rate in rates:
                if rate == 0 and found:
                    found[kind, rate] = found["uniform", 0.0]
                    continue

                def draw(seed: int, kind: str = kind, rate: float = rate) -> Split:
                    return data.fashion(args.features, seed, 10_000).noisy(kind, rate, seed)

                costs = (0.3, 1, 3) if rate else (3, 10, 30)
                found[kind, rate], ratio = accuracies(draw, args.seeds, costs)
                name = f"{rate:.0%} {kind}" if rate else "clean"
                yield [name, *map(spread, found[kind, rate]), f"{ratio:.1f}"]

    table("10,000 rows", ("labels", *METHODS, "CV time, in fits"), rows())
    if args.plot:
        plot(found, args.plot)


def plot(found: dict[tuple[str, float], list[list[float]]], path: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    titles = {
        "uniform": "Labels moved to any other class",
        "pair": "Labels moved to the next class",
    }
    for panel, (kind, rates) in zip(panels, NOISE.items(), strict=True):
        for index, (name, style) in enumerate(zip(METHODS, ("C0o-", "C2s-", "C3^--"), strict=True)):
            means = [statistics.mean(found[kind, rate][index]) for rate in rates]
            panel.plot([100 * rate for rate in rates], means, style, label=name)
        panel.set(title=titles[kind], xlabel="wrong training labels, %", xticks=range(0, 41, 10))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("clean test accuracy, %")
    panels[0].legend(loc="lower left")
    figure.savefig(path, dpi=110)


def scarce(args: argparse.Namespace) -> None:
    cases: dict[str, tuple[list[int], dict[str, str]]] = {
        "5 rows a class": ([5] * 10, {}),
        "20 rows a class": ([20] * 10, {}),
        "1:50 imbalance": ([1000, 20] * 5, {}),
        '1:50 imbalance, "balanced" weights': ([1000, 20] * 5, {"class_weight": "balanced"}),
    }

    def rows() -> Iterator[list[str]]:
        for name, (sizes, options) in cases.items():

            def draw(seed: int, sizes: list[int] = sizes) -> Split:
                return data.fashion(args.features, seed, sizes)

            yield [name, *map(spread, accuracies(draw, args.seeds, (1, 10, 100), **options)[0])]

    table("Clean labels, balanced accuracy", ("training rows", *METHODS), rows())


def main() -> None:
    tables = {"noise": noise, "scarce": scarce}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path, help="where to draw the noise table")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
