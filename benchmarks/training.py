"""Training a CNN under the head, beside cross-entropy and generalised cross-entropy."""

import argparse
import json
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch

from benchmarks import runs
from benchmarks.measure import spread, table, timed
from benchmarks.runs import CANDIDATES, CROSS_ENTROPY, GCE, HEAD, TUNED, Setup
from torchl01 import L01SVMHead

METHODS = (HEAD, CROSS_ENTROPY, GCE, TUNED)
_SCRATCH = Setup("cifar", "four_convolutions", 10_000, 12, 64, 2e-3)


class Table(NamedTuple):
    setup: Setup
    labels: tuple[str, ...]
    seeds: int = 1
    methods: tuple[str, ...] = METHODS

    def cells(self) -> list[tuple[str, str, int]]:
        """On clean labels plain GCE is no rival."""
        pairs = [(labels, method) for labels in self.labels for method in self.methods]
        return [(*p, seed) for p in pairs if p != ("clean", GCE) for seed in range(self.seeds)]


TABLES = {
    "tuning": Table(replace(_SCRATCH, held_out=True), ("worst",), 1, tuple(CANDIDATES)),
    "scratch": Table(_SCRATCH, ("clean", "single", "worst", "30% pair"), 2),
    "long": Table(replace(_SCRATCH, epochs=36), ("worst",), 2, (HEAD,)),
    "pretrained": Table(Setup("cifar", "efficientnet", 10_000, 3, 64, 5e-4), ("clean", "worst")),
    "fashion": Table(
        Setup("fashion", "small", 8000, 10, 128, 1e-3), ("clean", "40% uniform", "30% pair")
    ),
    "resnet": Table(
        Setup("fashion", "resnet18", 6000, 6, 128, 1e-3),
        ("clean", "30% pair"),
        methods=(HEAD, CROSS_ENTROPY),
    ),
}


def score(name: str, source: Path, cache: Path | None, cell: tuple[str, str, int]) -> float:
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
    chosen, work = TABLES[args.table], partial(score, args.table, args.source, args.cache)
    chosen = chosen._replace(
        seeds=args.seeds or chosen.seeds, labels=tuple(args.labels or chosen.labels)
    )
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        found = dict(zip(chosen.cells(), pool.map(work, chosen.cells()), strict=True))

    def cell(labels: str, method: str) -> str:
        values = [value for key, value in found.items() if key[:2] == (labels, method)]
        return spread(values, 1) if values else ""

    rows = ([labels, *(cell(labels, each) for each in chosen.methods)] for labels in chosen.labels)
    table(str(chosen.setup), ("labels", *chosen.methods), rows)


class _InStep(pl.Callback):
    """Trains the rival on each batch too, so that a slow minute slows both, and times it."""

    def __init__(self, setup: Setup) -> None:
        self.model, self.seconds = runs.build(setup, CROSS_ENTROPY, 0), 0.0
        self.adam = torch.optim.Adam(self.model.parameters(), setup.lr, fused=True)

    def on_train_batch_end(self, trainer: Any, module: Any, loss: Any, batch: Any, _: int) -> None:
        start = time.perf_counter()
        self.adam.zero_grad()
        torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1]).backward()
        self.adam.step()
        self.seconds += time.perf_counter() - start


def whole_runs(args: argparse.Namespace) -> None:
    """After a short run, which pays for what torch loads once. The rival pays for no loader."""
    for setup in replace(_SCRATCH, rows=640, epochs=1), _SCRATCH:
        rows, rival = runs.load(args.source, setup, "worst", 0)[0], _InStep(setup)
        work = partial(runs.train, runs.build(setup, HEAD, 0), setup, rows, 0, callbacks=[rival])
        ours = timed(work)[1] - rival.seconds
    figures = [f"{ours:.1f}", f"{rival.seconds:.1f}", f"{ours / rival.seconds:.2f}"]
    table("A whole run", (f"{HEAD}, s", f"{CROSS_ENTROPY}, s", "ratio"), [figures])


def warm_refits(args: argparse.Namespace) -> None:
    """A head with a given C, fitted warm and cold on each epoch's features."""
    setup = TABLES["fashion"].setup
    (images, labels), test = runs.load(args.source, setup, "clean", 0)
    found, given = [], L01SVMHead(128, 10, C=2.0)

    class Compare(pl.Callback):
        def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
            features, unseen = (runs.outputs(module.backbone, x) for x in (images, test[0]))
            warm = timed(lambda: given.fit(features, labels, warm_start=True))
            cold = timed(lambda: L01SVMHead(128, 10, given.C).fit(features, labels))
            scores = [runs.accuracy(each[0], unseen, test[1]) for each in (warm, cold)]
            found.append([warm[1], cold[1], *scores])

    runs.train(runs.build(setup, HEAD, 0), setup, (images, labels), 0, callbacks=[Compare()])
    medians = [f"{statistics.median(each):.2f}" for each in zip(*found[1:], strict=True)]
    table("Medians over the epochs", ("warm, s", "cold, s", "warm, %", "cold, %"), [medians])


def main() -> None:
    tables = dict.fromkeys(TABLES, accuracies) | {"time": whole_runs, "warm": warm_refits}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--source", type=Path, required=True, help="folder of the public files")
    parser.add_argument("--seeds", type=int, help="in the place of the table's own number")
    parser.add_argument("--labels", nargs="+", help="only these rows of the table")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, for accuracy")
    parser.add_argument("--cache", type=Path, help="folder of finished runs, to go on from")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
