"""Fit time, memory and accuracy of the linear head beside its peers."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import mean, median

import torch

from benchmarks import data, methods
from benchmarks.data import Split
from benchmarks.measure import COLUMNS, isolated, table, timed
from benchmarks.methods import Fit
from torchl01 import L01SVMHead

Method = Callable[[Split], Fit]
HEADS = {"L01SVMHead": methods.head}
_STEPS = (3, 5, 8, 12, 20, 40)
_UNIT_STEPS = 20


def best_cost(method: Callable[..., Fit], split: Split, costs: Sequence[float]) -> float:
    """The C of highest accuracy on the last sixth of the training rows."""
    tuning = split.held_out(len(split.y) // 6)
    return max(costs, key=lambda C: method(tuning, C)().accuracy(tuning))


def compare(title: str, draw: Callable[[int], Split], named: dict[str, Method], seeds: int) -> None:
    table(title, COLUMNS, ([name, *isolated(draw, each, seeds)] for name, each in named.items()))


def peers(split: Split, dual: bool) -> dict[str, Method]:
    """Each family's C is tuned with its fastest solver, and then given to the others."""
    soft = best_cost(methods.softmax, split, (3, 10, 30))
    hinge = best_cost(partial(methods.liblinear, solver=1 if dual else 2), split, (0.3, 1, 3))
    return {
        f"softmax, C={soft}": partial(methods.softmax, C=soft),
        f"multi-core LIBLINEAR, C={hinge}": partial(
            methods.liblinear, C=hinge, solver=1 if dual else 2
        ),
        f"LogisticRegression, C={soft}": partial(methods.logistic, C=soft),
        f"LinearSVC, C={hinge}": partial(methods.linear_svc, C=hinge, dual=dual),
    }


def fashion(features: Path, seeds: int, with_peers: bool = True) -> None:
    draw = partial(data.fashion, features)
    ours = {
        "L01SVMHead": methods.head,
        "L01SVMHead, ridge=0": methods.hard_head,
        "L01SVMHead, float16 input": methods.half_head,
    }
    compare(
        "60,000 x 1280, 10 classes",
        draw,
        ours | (peers(draw(0), dual=True) if with_peers else {}),
        seeds,
    )


def heads(features: Path, seeds: int) -> None:
    """The first table's own rows, without the minutes that its peers take."""
    fashion(features, seeds, with_peers=False)


def tall(features: Path, seeds: int) -> None:
    draw, taller = (partial(data.tall, rows=rows) for rows in (1_000_000, 11_000_000))
    named = {"L01SVMHead": methods.head} | peers(draw(0), dual=False)
    rows = [[name, *isolated(draw, method, seeds)] for name, method in named.items()]
    rows.append(["L01SVMHead, 11,000,000 rows", *isolated(taller, methods.head, seeds)])
    table("1,000,000 x 28, 2 classes", COLUMNS, rows)


def _race(name: str, draw: Callable[[int], Split], seeds: int, C: float | None = None) -> list[str]:
    """The methods take turns in one process, so that a slow minute slows them all."""
    C = C or best_cost(methods.softmax, draw(0), (3, 10, 30))
    rivals = {steps: partial(methods.softmax, C=C, steps=steps) for steps in _STEPS}
    runs: dict[str | int, list[tuple[float, float]]] = {key: [] for key in HEADS | rivals}
    for split in map(draw, range(seeds)):
        for key, method in (HEADS | rivals).items():
            model, seconds, _ = timed(method(split))
            runs[key].append((seconds, model.accuracy(split)))
            if model.status == "max_iter":
                print(f"({name}: {key} was not certified)", file=sys.stderr)
    times = {key: median(seconds for seconds, _ in each) for key, each in runs.items()}
    scores = {key: mean(score for _, score in each) for key, each in runs.items()}
    unit, cells = times[_UNIT_STEPS], []
    for head in HEADS:
        level = [times[steps] for steps in _STEPS if scores[steps] >= scores[head]]
        cells.append(f"{times[head]:.2f} s, {times[head] / unit:.1f} units, {scores[head]:.1f}%")
        cells.append(f"{level[0]:.2f} s" if level else "never")
    return [name, f"{unit:.2f} s, {scores[_UNIT_STEPS]:.1f}%", *cells]


def _races(features: Path, seeds: int) -> Iterator[list[str]]:
    def drawn(name: str, labels: str, rows: int) -> Callable[[int], Split]:
        return lambda seed: data.draw(features, name, labels, seed, rows)[0]

    yield _race("CIFAR-10, clean, 20,000 x 1280", drawn("cifar", "clean", 20_000), seeds)
    yield _race("CIFAR-10, single", drawn("cifar", "single", 20_000), seeds)
    yield _race("Fashion, 60,000 x 1280", drawn("fashion", "clean", 60_000), seeds)
    yield _race("Banking77, 10,000 x 384", drawn("banking", "clean", 10_000), seeds)
    yield _race("cifar50, 8000 x 1280", drawn("cifar50", "clean", 8000), seeds)
    hundred = partial(data.composed, features, rows=20_000, parts=2)
    yield _race("100 classes, 20,000 x 512", hundred, seeds)
    # This takes minutes, so it has one seed, and the C that is best for 100 classes.
    thousand = partial(data.composed, features, rows=50_000, parts=3)
    yield _race("1000 classes, 50,000 x 512", thousand, seeds=1, C=10)


def races(features: Path, seeds: int) -> None:
    columns = [cell for head in HEADS for cell in (head, "softmax to that accuracy")]
    table("Time to an accuracy", ("task", "softmax, one unit", *columns), _races(features, seeds))


def growth(features: Path, seeds: int) -> None:
    def row(shape: tuple[int, ...]) -> list[str]:
        draw = partial(data.gaussians, rows=shape[0], columns=shape[1], classes=shape[2])
        cells = [cell for each in HEADS.values() for cell in isolated(draw, each, seeds)[:2]]
        return ["{} x {}, {} classes".format(*shape), *cells]

    shapes = (10_000, 128, 10), (100_000, 128, 10), (10_000, 1280, 10), (10_000, 128, 100)
    columns = [f"{head}, {unit}" for head in HEADS for unit in ("s", "MB")]
    table("Ten times the work", ("rows", *columns), map(row, [(300, 10, 2), *shapes]))


def warm(features: Path, seeds: int) -> None:
    """A refit after each row has moved by a twentieth of its length."""

    def row(name: str, head: Callable[[int, int], L01SVMHead]) -> list[str]:
        times = []
        for seed in range(seeds):
            split = data.fashion(features, seed, 10_000)
            drift = torch.randn(split.x.shape, generator=torch.Generator().manual_seed(seed))
            moved = split.x + drift / (20 * split.x.shape[1] ** 0.5)
            fit = partial(head(moved.shape[1], 10).fit(split.x, split.y).fit, moved, split.y)
            times.append([timed(partial(fit, warm_start=each))[1] for each in (True, False)])
        return [name, *(f"{median(each):.2f}" for each in zip(*times, strict=True))]

    heads = {
        "L01SVMHead": L01SVMHead,
        "L01SVMHead, C = 4": partial(L01SVMHead, C=4.0),
    }
    table("Fashion, 10,000 x 1280", ("head", "warm, s", "cold, s"), map(row, heads, heads.values()))


def main() -> None:
    tables = {each.__name__: each for each in (races, fashion, heads, tall, growth, warm)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--features", type=Path, help="the folder that extract_features wrote")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    if args.features is None and args.table not in ("tall", "growth"):
        parser.error("this table needs --features")
    tables[args.table](args.features, args.seeds)


if __name__ == "__main__":
    main()
