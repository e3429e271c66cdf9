"""Finding wrong labels, beside cleanlab and the two mixtures."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from cleanlab.filter import find_label_issues
from cleanlab.rank import get_label_quality_scores
from sklearn.calibration import calibration_curve
from sklearn.metrics import average_precision_score, precision_score, recall_score
from sklearn.model_selection import cross_val_predict

from benchmarks import data, rivals
from benchmarks.data import Split
from benchmarks.measure import table, timed
from benchmarks.softmax import Softmax
from torchl01 import audit_labels

Verdict = tuple[np.ndarray, np.ndarray]
"""Each row's suspicion, and whether it is listed."""
Task = tuple[str, str, int]
"""A set, its labels, and how many of its rows."""

LABELS = ("aggregate", "single", "worst", "30% pair", "40% uniform")
TASKS = [
    *(("cifar", labels, 10_000) for labels in LABELS),
    *(("cifar", "single", rows) for rows in (1000, 500, 300)),
    ("banking", "30% pair", 10_000),
    *(("fashion", labels, 10_000) for labels in ("40% uniform", "30% pair")),
    ("music", "single", 600),
    ("trec", "machine", 4600),
    ("hausa", "machine", 1900),
    ("yoruba", "machine", 1200),
]


def ours(split: Split) -> Verdict:
    audit, listed = audit_labels(split.x, split.y), np.zeros(len(split.y), bool)
    listed[audit.index] = True
    return audit.error_probability.numpy(), listed


def cleanlab(split: Split, C: float) -> Verdict:
    """Its default score and filter, on five-fold probabilities from logistic regression."""
    labels = split.y.numpy()
    shares = cross_val_predict(Softmax(C), split.x.numpy(), labels, method="predict_proba")
    return -get_label_quality_scores(labels, shares), find_label_issues(labels, shares, n_jobs=1)


def mixtures(split: Split) -> Verdict:
    """The sum of the method's two standardised scores, and the rows that it calls noisy."""
    scores = rivals.mixture_scores(split)
    suspicion = -sum((each - each.mean()) / each.std() for each in scores)
    return np.asarray(suspicion), rivals.mixture_partition(*scores)[1].numpy()


def _draws(args: argparse.Namespace, task: Task) -> Iterator[tuple[Split, np.ndarray]]:
    name, labels, rows = task
    for seed in range(args.seeds):
        split, wrong = data.draw(args.features, name, labels, seed, rows)
        yield split, wrong.numpy()


def _measure(args: argparse.Namespace, task: Task, find: Callable[[Split], Verdict]) -> list[float]:
    """Mean average precision, precision and recall, and the median time."""
    runs, times = [], []
    for split, wrong in _draws(args, task):
        (suspicion, listed), seconds, _ = timed(partial(find, split))
        ranking = average_precision_score(wrong, suspicion)
        runs.append((ranking, precision_score(wrong, listed), recall_score(wrong, listed)))
        times.append(seconds)
    return [*np.mean(runs, 0), statistics.median(times)]


def compare(args: argparse.Namespace) -> Iterator[list[str]]:
    for task in TASKS:
        best = max(_measure(args, task, partial(cleanlab, C=C)) for C in (0.3, 1, 3, 10))
        methods = _measure(args, task, ours), best, _measure(args, task, mixtures)
        cells = [
            " / ".join(f"{figures[column]:.{digits}f}" for figures in methods)
            for column, digits in enumerate((3, 2, 2, 2))
        ]
        yield [f"{task[0]}, {task[1]}", str(task[2]), *cells]


def reliability(args: argparse.Namespace) -> Iterator[list[str]]:
    figure, axes = plt.subplots(figsize=(5, 4.4), layout="constrained")
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    for task in [*TASKS[: len(LABELS)], *TASKS[-4:]]:
        runs, labels = [(wrong, ours(split)[0]) for split, wrong in _draws(args, task)], task[1]
        wrong, stated = map(np.concatenate, zip(*runs, strict=True))
        if task[0] == "cifar":
            observed, means = calibration_curve(wrong, stated, n_bins=10)
            people = "%" not in labels
            name = f"{labels} ({'people' if people else 'injected'})"
            axes.plot(means, observed, "o-" if people else "s--", markersize=4, label=name)
        yield [f"{task[0]}, {labels}", f"{100 * stated.mean():.1f}", f"{100 * wrong.mean():.1f}"]
    axes.set(xlabel="stated error_probability", ylabel="share of labels that are wrong")
    axes.grid(alpha=0.3)
    axes.legend()
    if args.plot:
        figure.savefig(args.plot, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.audit", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path, help="where to draw stated against observed error")
    args = parser.parse_args()
    columns = ("labels", "rows", "average precision", "precision", "recall", "time, s")
    table("audit_labels / cleanlab at its best C / the mixtures", columns, compare(args))
    table("Wrong labels, %", ("labels", "stated", "true"), reliability(args))


if __name__ == "__main__":
    main()
