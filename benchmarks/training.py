"""Training a network under the head, beside cross-entropy and generalised cross-entropy."""

import argparse
import itertools
import json
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytorch_lightning as pl
import torch

from benchmarks import runs
from benchmarks.data import Split
from benchmarks.measure import spread, table, timed
from benchmarks.runs import CANDIDATES, CROSS_ENTROPY, DEFAULT_HEAD, GCE, HARD_HEAD, HEADS, Setup
from torchl01 import L01SVMHead

TUNED_ON_IMAGES = "q 0.7, dropout 0.25, smoothing 0.2"
"""The best candidate of the table `tuning`."""
TUNED_ON_50_CLASSES = "q 0.4, dropout 0.0, smoothing 0.2"
"""The best candidate of the table `tuning50`."""
TUNED_ON_FEATURES = "q 0.7, dropout 0.5, smoothing 0.2"
"""The best candidate of the table `small_tuning`, by its mean over the tasks."""

_SCRATCH = Setup("four_convolutions", rows=10_000, epochs=12, batch=64, lr=2e-3)
_PRETRAINED = Setup("efficientnet", rows=10_000, epochs=3, batch=64, lr=5e-4)
_SMALL = Setup(None, rows=10_000, epochs=12, batch=128, lr=1e-3)
Cell = tuple[str, str, int]


def _tasks(name: str, *labels: str) -> tuple[str, ...]:
    return tuple(f"{name}, {each}" for each in labels)


_SMALL_TASKS = (
    *_tasks("banking", "clean", "30% pair"),
    *_tasks("cifar50", "clean", "30% pair"),
    *_tasks("trec", "clean", "30% pair", "machine"),
    *_tasks("tail", "clean", "30% pair", "single"),
)


class Table(NamedTuple):
    setup: Setup
    tasks: tuple[str, ...]
    seeds: int = 1
    methods: tuple[str, ...] = (DEFAULT_HEAD, CROSS_ENTROPY, GCE, TUNED_ON_IMAGES)

    def cells(self) -> list[Cell]:
        return list(itertools.product(self.tasks, self.methods, range(self.seeds)))


def _on_50_classes(setup: Setup) -> Table:
    methods = (DEFAULT_HEAD, CROSS_ENTROPY, GCE, TUNED_ON_50_CLASSES)
    return Table(replace(setup, augment=True), _tasks("cifar50", "clean", "30% pair"), 2, methods)


TABLES = {
    "small_tuning": Table(replace(_SMALL, held_out=True), _SMALL_TASKS, 1, tuple(CANDIDATES)),
    "small": Table(_SMALL, _SMALL_TASKS, 3, (*HEADS, CROSS_ENTROPY, GCE, TUNED_ON_FEATURES)),
    "tuning": Table(replace(_SCRATCH, held_out=True), ("cifar, worst",), 1, tuple(CANDIDATES)),
    "tuning50": Table(
        replace(_SCRATCH, augment=True, held_out=True),
        ("cifar50, 30% pair",),
        methods=tuple(name for name, rival in CANDIDATES.items() if rival.q < 0.7),
    ),
    "scratch": Table(_SCRATCH, _tasks("cifar", "clean", "single", "worst", "30% pair"), 2),
    "long": Table(replace(_SCRATCH, epochs=36), ("cifar, worst",), 2, (DEFAULT_HEAD,)),
    "pretrained": Table(_PRETRAINED, _tasks("cifar", "clean", "worst")),
    "scratch50": _on_50_classes(_SCRATCH),
    "pretrained50": _on_50_classes(_PRETRAINED),
    "fashion": Table(
        Setup("small", rows=8000, epochs=10, batch=128, lr=1e-3),
        _tasks("fashion", "clean", "40% uniform", "30% pair"),
    ),
    "resnet": Table(
        Setup("resnet18", rows=6000, epochs=6, batch=128, lr=1e-3),
        _tasks("fashion", "clean", "30% pair"),
        methods=(DEFAULT_HEAD, CROSS_ENTROPY),
    ),
}


def score(name: str, source: Path, cache: Path | None, cell: Cell) -> dict[str, float]:
    """One run on one thread."""
    file = None if cache is None else cache / f"{name} {' '.join(map(str, cell))}.json"
    if file is not None and file.exists():
        return json.loads(file.read_text())
    torch.set_num_threads(1)
    found = runs.run(source, TABLES[name].setup, *cell)
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
    return found


def accuracies(args: argparse.Namespace) -> None:
    """Print the methods' accuracies. If the first is a head, add its runs' layer and audits."""
    chosen, work = TABLES[args.table], partial(score, args.table, args.source, args.cache)
    chosen = chosen._replace(
        seeds=args.seeds or chosen.seeds,
        tasks=tuple(args.tasks or chosen.tasks),
        methods=tuple(args.methods or chosen.methods),
    )
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        found = dict(zip(chosen.cells(), pool.map(work, chosen.cells()), strict=True))

    def values(task: str, method: str, figure: str) -> list[float]:
        runs = (found[task, method, seed] for seed in range(chosen.seeds))
        return [run[figure] for run in runs if figure in run]

    def mean(task: str, method: str, figure: str, digits: int) -> str:
        figures = values(task, method, figure)
        return f"{statistics.mean(figures):.{digits}f}" if figures else ""

    def row(task: str) -> list[str]:
        cells = [spread(values(task, method, "accuracy"), 1) for method in chosen.methods]
        if (head := chosen.methods[0]) not in HEADS:
            return [task, *cells]
        audits = [mean(task, head, f"audit {when}", 3) for when in ("before", "after")]
        return [task, *cells, mean(task, head, "layer", 1), " / ".join(filter(None, audits))]

    columns = ["task", *chosen.methods, *(["layer", "audit"] if chosen.methods[0] in HEADS else [])]
    table("Accuracy", columns, map(row, chosen.tasks))


def _in_turns(setup: Setup, split: Split, turns: int) -> tuple[float, float]:
    """Return the median seconds of so many whole runs under the head, and under cross-entropy."""
    seconds = [
        timed(partial(runs.train, runs.build(setup, split, method, 0), setup, split, 0))[1]
        for method in (DEFAULT_HEAD, CROSS_ENTROPY) * turns
    ]
    return statistics.median(seconds[::2]), statistics.median(seconds[1::2])


def whole_runs(setup: Setup, tasks: tuple[str, ...], args: argparse.Namespace) -> None:
    """Time each task, after a short run that pays for what torch loads once."""
    short = replace(setup, rows=640, epochs=1)
    _in_turns(short, runs.load(args.source, short, tasks[0], 0).split, 1)
    rows = []
    for task in args.tasks or tasks:
        ours, rival = _in_turns(
            setup, runs.load(args.source, setup, task, 0).split, args.seeds or 3
        )
        rows.append([task, f"{ours:.1f}", f"{rival:.1f}", f"{ours / rival:.2f}"])
    table("A whole run", ("task", f"{DEFAULT_HEAD}, s", f"{CROSS_ENTROPY}, s", "ratio"), rows)


def warm_refits(args: argparse.Namespace) -> None:
    """A head with a given C, fitted warm and cold on each epoch's features."""
    setup = TABLES["fashion"].setup
    split = runs.load(args.source, setup, "fashion, clean", 0).split
    found, given = [], L01SVMHead(128, 10, C=2.0)

    class Compare(pl.Callback):
        def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
            features, unseen = (runs.outputs(module.backbone, x) for x in (split.x, split.x_test))
            warm = timed(lambda: given.fit(features, split.y, warm_start=True))
            cold = timed(lambda: L01SVMHead(128, 10, given.C).fit(features, split.y))
            scores = [runs.accuracy(each[0](unseen), split.y_test) for each in (warm, cold)]
            found.append([warm[1], cold[1], *scores])

    runs.train(runs.build(setup, split, HARD_HEAD, 0), setup, split, 0, callbacks=[Compare()])
    medians = [f"{statistics.median(each):.2f}" for each in zip(*found[1:], strict=True)]
    table("Medians over the epochs", ("warm, s", "cold, s", "warm, %", "cold, %"), [medians])


def main() -> None:
    tables = dict.fromkeys(TABLES, accuracies) | {
        "time": partial(whole_runs, _SCRATCH, ("cifar, worst", "cifar50, 30% pair")),
        "small_time": partial(whole_runs, _SMALL, _SMALL_TASKS),
        "warm": warm_refits,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument(
        "--source", type=Path, required=True, help="folder of the public files, or of features"
    )
    parser.add_argument("--seeds", type=int, help="in the place of the table's own number")
    parser.add_argument("--tasks", nargs="+", help="only these rows of the table")
    parser.add_argument("--methods", nargs="+", help="in the place of its columns")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, for accuracy")
    parser.add_argument("--cache", type=Path, help="folder of finished runs, to go on from")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
