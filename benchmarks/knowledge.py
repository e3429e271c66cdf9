"""What checked rows and unlabelled rows are worth. The true labels stand in for the person."""

import argparse
import contextlib
import csv
import io
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from benchmarks import data
from benchmarks.data import Split
from benchmarks.measure import table
from torchl01 import L01SVMHead, audit_labels
from torchl01.cli import main as torchl01

TASKS = (
    *(f"{name}, machine" for name in ("trec", "hausa", "yoruba", "stance", "babe")),
    *("music, single", "cifar, worst"),
)
SHOTS = {
    "cifar": 10,
    "cifar50": 5,
    "banking": 3,
    "trec": 15,
    "music": 5,
    "hausa": 10,
    "yoruba": 10,
    "stance": 15,
    "babe": 15,
}
_ROWS, _CHECKED = 5000, 200


class Draw(NamedTuple):
    """Rows in a random order, with their labels as given."""

    split: Split
    truth: Tensor
    suspects: Tensor
    """All rows, the most suspect first."""

    def first(self, *orders: Tensor, count: int = _CHECKED) -> Tensor:
        """Mark so many rows, in equal parts from the starts of some orders."""
        mask = torch.zeros_like(self.truth, dtype=torch.bool)
        for order in orders:
            mask[order[~mask[order]][: count // len(orders)]] = True
        return mask

    @property
    def at_random(self) -> Tensor:
        return torch.arange(len(self.truth))

    def taught(self, checked: Tensor, *, with_earlier: bool = True) -> float:
        """Return the test accuracy once the rows in a mask have their true labels."""
        labels, earlier = (
            self.truth.where(checked, self.split.y),
            self.split.y if with_earlier else None,
        )
        return accuracy(self.split, self.split.x, labels, checked=checked, earlier_labels=earlier)


def accuracy(split: Split, *arguments: object, **options: object) -> float:
    """Fit a head with these arguments, and return its accuracy on the test rows."""
    head = L01SVMHead(split.x.shape[1], split.classes).fit(*arguments, **options)
    return 100 * float((head.predict(split.x_test) == split.y_test).double().mean())


def draws(args: argparse.Namespace, task: str) -> Iterator[Draw]:
    name, labels = task.split(", ")
    for seed in range(args.seeds):
        split = data.draw(args.features, name, labels, seed, _ROWS)[0]
        truth = data.draw(args.features, name, "clean", seed, _ROWS)[0].y
        yield Draw(split, truth, audit_labels(split.x, split.y).unchecked_ranking())


def _print_means(
    title: str, columns: list[str], rows: Iterator[tuple[str, list[list[float]]]], form: str = ".1f"
) -> None:
    """Print each task's means over its draws, and then their means."""

    def lines() -> Iterator[list[str]]:
        means = []
        for name, figures in rows:
            means.append(np.mean(figures, 0))
            yield [name, *(format(each, form) for each in means[-1])]
        yield ["mean", *(format(each, form) for each in np.mean(means, 0))]

    table(title, ["task", *columns], lines())


def _logistic(draw: Draw) -> float:
    """Return the best test accuracy over C and over the checked rows' weight, up to all of it."""
    split, checked = draw.split, draw.first(draw.at_random)
    labels, found = draw.truth.where(checked, split.y), []
    for others in 0.0, 0.1, 1.0:
        used = checked | (others > 0)
        for C in 3, 30:
            model = LogisticRegression(C=C, tol=1e-3)
            model.fit(
                split.x[used], labels[used], sample_weight=torch.where(checked, 1, others)[used]
            )
            found.append(100 * model.score(split.x_test, split.y_test))
    return max(found)


def checked(args: argparse.Namespace) -> None:
    def at_random(draw: Draw) -> list[float]:
        split, mask = draw.split, draw.first(draw.at_random)
        known = split.x[mask], draw.truth[mask]
        return [
            accuracy(split, split.x, split.y),
            accuracy(split, *known),
            _logistic(draw),
            draw.taught(mask, with_earlier=False),
            accuracy(split, split.x[~mask], split.y[~mask], validation=known),
            draw.taught(mask),
        ]

    def chosen(draw: Draw) -> list[float]:
        labels, truth, rows = draw.split.y, draw.truth, draw.at_random
        masks = [
            draw.first(draw.suspects, rows),
            draw.first(draw.suspects),
            draw.first(rows, count=30),
            draw.first(rows[labels != truth]),
            draw.first(rows[labels == labels.mode().values]),
            draw.first(rows[truth <= (truth.max() - 1) // 3]),
        ]
        without = accuracy(draw.split, draw.split.x, labels)
        return [draw.taught(mask) - without for mask in masks]

    def over_tasks(
        figures: Callable[[Draw], list[float]],
    ) -> Iterator[tuple[str, list[list[float]]]]:
        return ((task, list(map(figures, draws(args, task)))) for task in TASKS)

    columns = ["none checked", "the 200 alone", "logistic", "`checked`", "`validation`"]
    _print_means("200 random rows", [*columns, "with `earlier_labels`"], over_tasks(at_random))
    columns = [
        "100 and 100",
        "200 suspects",
        "30 random",
        "wrong ones",
        "one label",
        "some classes",
    ]
    _print_means("Other choices", columns, over_tasks(chosen), form="+.1f")


def what_next(args: argparse.Namespace) -> None:
    def gains(draw: Draw) -> list[float]:
        split = draw.split
        head = L01SVMHead(split.x.shape[1], split.classes).fit(split.x, split.y)
        orders = draw.at_random, draw.suspects, head.predict_proba(split.x).amax(1).argsort()
        masks, without = (
            [draw.first(order, count=100) for order in orders],
            accuracy(split, split.x, split.y),
        )
        mended = [float((split.y != draw.truth)[mask].sum()) for mask in masks]
        return [*(draw.taught(mask) - without for mask in masks), *mended]

    orders = "random", "suspects", "least confident"
    columns = [f"{kind}: {order}" for kind in ("points", "labels") for order in orders]
    _print_means(
        "100 rows", columns, ((task, list(map(gains, draws(args, task)))) for task in TASKS)
    )


def unlabelled(args: argparse.Namespace) -> None:
    def figures(name: str, seed: int) -> list[float]:
        split = data.draw(args.features, name, "clean", seed, _ROWS)[0]
        places = torch.zeros_like(split.y)  # Of each row within its class.
        for label in range(split.classes):
            places[split.y == label] = torch.arange(int((split.y == label).sum()))

        def alone_and_gain(split: Split, labelled: Tensor, more: Tensor) -> list[float]:
            rows = split.x[labelled], split.y[labelled]
            alone = accuracy(split, *rows)
            return [alone, accuracy(split, *rows, unlabelled=more) - alone]

        labelled = places < SHOTS[name]
        found = alone_and_gain(split, labelled, split.x[~labelled])
        if split.classes == 2:  # Questions stand in for rows of no known class.
            train, _ = data.load_features(args.features, name)
            questions = data.load_features(args.features, "trec")[0]["x"]
            known, strange = (
                split,
                data.scaled(train["x"].clone(), split.y, questions, split.y).x_test,
            )
            more = split.x[~labelled]
        else:
            count = split.classes - max(round(split.classes / 5), 1)
            labelled, tested = labelled & (split.y < count), split.y_test < count
            known = Split(split.x, split.y, split.x_test[tested], split.y_test[tested])
            more, strange = split.x[~labelled & (split.y < count)], split.x[split.y >= count]
        more = torch.cat([more[: 4 * len(strange)], strange[: len(more) // 4]])
        return [*found, alone_and_gain(known, labelled, more)[1]]

    rows = (
        (f"{name}, {shots} a class", [figures(name, seed) for seed in range(2 * args.seeds)])
        for name, shots in SHOTS.items()
    )
    _print_means("Unlabelled rows", ["alone", "gain", "with a fifth of no class"], rows)


def _seconds_of_fit(folder: Path, table_name: str) -> float:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        arguments = [
            folder / "x.npy",
            "--labels",
            folder / table_name,
            "--output",
            folder / "m.ckpt",
        ]
        torchl01(["fit", *map(str, arguments)])
    return time.perf_counter() - start


def times(args: argparse.Namespace) -> None:
    def row(task: str, rows: int) -> list[str]:
        name, labels = task.split(", ")
        split, truth = (
            data.draw(args.features, name, each, 0, rows)[0] for each in (labels, "clean")
        )
        pairs = list(zip(split.y.tolist(), truth.y.tolist(), strict=True))
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "x.npy"), split.x)
            for file_name, count in ("plain.csv", 0), ("checked.csv", 100):
                lines = [(true, "random", given) for given, true in pairs[:count]]
                lines += [(given, "", "") for given, _ in pairs[count:]]
                with Path(folder, file_name).open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerows([("label", "checked_as", "earlier_label"), *lines])
            turns = [
                [_seconds_of_fit(Path(folder), n) for n in ("plain.csv", "checked.csv")]
                for _ in range(args.seeds)
            ]
        without, with_it = np.median(turns, 0)
        return [
            f"{task}, {len(pairs):,} rows",
            *(f"{each:.1f}" for each in (without, with_it, with_it / without)),
        ]

    sizes = ("trec, machine", 1000), ("trec, machine", 5000), ("cifar, worst", 20_000)
    table(
        "torchl01 fit",
        ("task", "without, s", "with a spot check, s", "ratio"),
        (row(*each) for each in sizes),
    )


def main() -> None:
    tables = {"checked": checked, "next": what_next, "unlabelled": unlabelled, "time": times}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.knowledge", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    tables[args.table](args)


if __name__ == "__main__":
    main()
