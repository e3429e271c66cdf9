"""Test accuracy of the untuned heads, beside rivals at their best setting on the test labels."""

import argparse
import json
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from benchmarks import data, methods, rivals
from benchmarks.data import Split
from benchmarks.measure import table

SETS = {"cifar": "CIFAR-10", "banking": "Banking77", "fashion": "Fashion", "cifar50": "cifar50"}
HEADS = {"L01SVMHead": methods.head, "ridge=0": methods.hard_head}


@dataclass(frozen=True)
class Task:
    name: str
    labels: str
    each: int | None = None
    """Rows of each class; None for 10,000 in all."""

    def __str__(self) -> str:
        return f"{SETS[self.name]}, {self.labels}" + (f", {self.each} a class" if self.each else "")

    def splits(self, args: argparse.Namespace) -> Iterator[Split]:
        for seed in range(args.seeds):
            rows = [self.each] * 10 if self.each else 10_000
            yield data.draw(args.features, self.name, self.labels, seed, rows)[0]


@dataclass(frozen=True)
class LongTail(Task):
    def __str__(self) -> str:
        return f"{super().__str__()}, 20:1"

    def splits(self, args: argparse.Namespace) -> Iterator[Split]:
        for seed in range(args.seeds):
            yield data.long_tail(args.features, self.name, self.labels, seed)


@dataclass(frozen=True)
class Patterned(Task):
    def __str__(self) -> str:
        return self.name

    def splits(self, args: argparse.Namespace) -> Iterator[Split]:
        """music is so small that it gets ten."""
        for seed in range(10 if self.name == "music" else args.seeds):
            yield data.all_but_100(args.features, self.name, self.labels, seed)


Leads = dict[Task, list[float]]
"""Over the best rival: those of the heads, and of logistic regression."""

CIFAR = [Task("cifar", labels) for labels in ("clean", "aggregate", "single", "worst", "30% pair")]
TEN = [
    *CIFAR,
    *(Task("banking", labels) for labels in ("clean", "30% pair")),
    *(Task("fashion", labels) for labels in ("clean", "40% uniform", "30% pair")),
]
FEW = [Task("cifar", "single", each) for each in (20, 100)]
TAILS = [
    *(LongTail("cifar", labels) for labels in ("clean", "single")),
    *(LongTail("fashion", labels) for labels in ("clean", "20% uniform")),
]
PATTERNED = [
    Patterned("music", "single"),
    *(Patterned(name, "machine") for name in ("trec", "hausa", "yoruba", "stance", "babe")),
]


def _accuracy(task: Task, fit: methods.Fit, split: Split) -> float:
    model = fit()
    if model.status != "certified":
        print(f"({task}: a fit ended with status {model.status})", file=sys.stderr)
    return model.accuracy(split)


def _ours(args: argparse.Namespace, task: Task, method: Callable[[Split], methods.Fit]) -> float:
    return statistics.mean(_accuracy(task, method(split), split) for split in task.splits(args))


def _best(args: argparse.Namespace, task: Task, rival: rivals.Rival) -> float:
    """The best mean over a rival's settings. Rivals are slow, so their grids are kept on disk."""
    path = args.features / "rivals" / f"{task}, {rival.__name__}, {args.seeds} seeds.json"
    if not path.exists():
        grid: dict[str, list[float]] = {}
        for split in task.splits(args):
            for setting, predicted in rival(split):
                right = (predicted == split.y_test).double().mean()
                grid.setdefault(setting, []).append(100 * float(right))
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(grid))
    return max(map(statistics.mean, json.loads(path.read_text()).values()))


def _compare(
    args: argparse.Namespace, title: str, tasks: Sequence[Task], *, hard: bool = False
) -> Leads:
    """Print every rival and the head, and if asked its hard margin."""
    heads = HEADS if hard else {"L01SVMHead": methods.head}
    leads: Leads = {}

    def row(task: Task) -> list[str]:
        others = [_best(args, task, rival) for rival in rivals.LINEAR.values()]
        ours = [_ours(args, task, method) for method in heads.values()]
        leads[task] = [value - max(others) for value in (*ours, others[0])]
        cells = [f"{value:.1f} ({value - max(others):+.1f})" for value in ours]
        return [str(task), *(f"{value:.1f}" for value in others), *cells]

    table(title, ("task", *rivals.LINEAR, *heads), map(row, tasks))
    return leads


def linear(args: argparse.Namespace) -> None:
    leads = _compare(args, "Accuracy, and the lead over the best rival", TEN, hard=True)
    columns = zip(HEADS, zip(*leads.values(), strict=True), strict=False)
    rows = [[name, f"{statistics.mean(each):+.2f}", f"{min(each):+.2f}"] for name, each in columns]
    table("Leads", ("head", "mean lead", "least lead"), rows)
    if args.plot:
        plot(leads, args.plot)
    _compare(args, "Few rows", FEW)


def patterns(args: argparse.Namespace) -> None:
    _compare(args, "Errors that follow a pattern", PATTERNED)


def tails(args: argparse.Namespace) -> None:
    _compare(args, "Long tails, with test rows of the same shape", TAILS)


def plot(leads: Leads, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
    people = ("aggregate", "single", "worst")
    tasks = sorted(leads, key=lambda task: (task.labels not in people, task.labels != "clean"))
    names = [f"CIFAR-10N, {t.labels} (people's)" if t.labels in people else str(t) for t in tasks]
    styles = {"L01SVMHead": "C2s", "with ridge=0": "C0o", "tuned logistic regression": "C3x"}
    for index, (label, style) in enumerate(styles.items()):
        axes.plot([leads[task][index] for task in tasks], names, style, label=label)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel("test accuracy minus that of the best of seven tuned rivals, points")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def kernel(args: argparse.Namespace) -> None:
    def row(task: Task) -> list[str]:
        rival = _best(args, task, rivals.kernel_ridge)
        return [str(task), f"{rival:.1f}", f"{_ours(args, task, methods.kernel_head):.1f}"]

    columns = ("task", "kernel ridge", "L01KernelHead")
    table("Kernels", columns, map(row, [*CIFAR, Task("cifar50", "clean")]))


def imbalance(args: argparse.Namespace) -> None:
    def row(class_weight: str | None) -> list[str]:
        runs = []
        for seed in range(args.seeds):
            split = data.fashion(args.features, seed, [1000, 20] * 5)
            fits = [methods.softmax(split, C, class_weight, steps=100) for C in (1, 10, 100)]
            fits += [method(split, class_weight=class_weight) for method in HEADS.values()]
            runs.append([fit().accuracy(split, balanced=True) for fit in fits])
        means = torch.tensor(runs).mean(0).tolist()
        return [str(class_weight), *(f"{value:.1f}" for value in (max(means[:3]), *means[3:]))]

    columns = ("class_weight", "logistic", *HEADS)
    table("Balanced accuracy under 1:50 imbalance", columns, map(row, (None, "balanced")))


def main() -> None:
    tables = {each.__name__: each for each in (linear, patterns, tails, kernel, imbalance)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path, help="where to draw the linear table")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
