"""The default head on clean labels of awkward kinds, beside logistic regression with its defaults.

Both get the same rows: tables standardised, and deep features as they come.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from benchmarks.data import load_features
from benchmarks.measure import table
from torchl01 import L01SVMHead, audit_labels
from torchl01.audit.audit import likely_errors

_TABLES = (
    *("a6a", "australian", "breast-wisconsin", "heart-statlog", "house-votes"),
    *("hypothyroid", "pima", "splice", "waveform", "wdbc"),
)
_TEST_ROWS = 4000
_EPISODES = 20


class Task(NamedTuple):
    """The first `rows` are to fit on, and the others to score."""

    x: np.ndarray
    y: np.ndarray
    rows: int
    weights: np.ndarray | None = None


Draw = Callable[[np.random.Generator], Task]


def from_table(path: Path, rng: np.random.Generator) -> Task:
    arrays = np.load(path)
    order = rng.permutation(len(arrays["y"]))[:6000]
    x, rows = arrays["x"][order], len(order) * 3 // 5
    return Task(StandardScaler().fit(x[:rows]).transform(x), arrays["y"][order] > 0, rows)


def ordered(classes: int, rows: int, columns: int, blur: float, rng: np.random.Generator) -> Task:
    """A linear score with some noise, cut into equal bands."""
    x = rng.normal(size=(rows + _TEST_ROWS, columns))
    score = x.sum(1) / columns**0.5 + blur * rng.normal(size=len(x))
    return Task(x, np.digitize(score, np.quantile(score, np.arange(1, classes) / classes)), rows)


def with_other(classes: int, share: float, breadth: float, rng: np.random.Generator) -> Task:
    """Gaussian classes, and a broader one in their midst that has this share of the rows."""
    count = 4000 + _TEST_ROWS
    y = np.where(rng.random(count) < share, classes, rng.integers(classes, size=count))
    means = 3.5 * np.eye(classes + 1, 30)
    means[classes] = means[:classes].mean(0)
    spreads = np.where(y == classes, breadth, 1)[:, None]
    return Task(means[y] + spreads * rng.normal(size=(count, 30)), y, 4000)


def clustered(classes: int, rng: np.random.Generator) -> Task:
    """Each class has two clusters, which no linear model can follow."""
    shape = {"n_informative": 5, "n_classes": classes, "flip_y": 0}
    seed = int(rng.integers(1 << 30))
    return Task(*make_classification(3000 + _TEST_ROWS, 12, **shape, random_state=seed), 3000)


def weighted(draw_weights: Callable[..., np.ndarray], rng: np.random.Generator) -> Task:
    y = rng.integers(3, size=2000 + _TEST_ROWS)
    return Task(2 * np.eye(20)[y] + rng.normal(size=(len(y), 20)), y, 2000, draw_weights(rng))


def from_features(folder: Path, name: str, rng: np.random.Generator) -> Task:
    train, test = load_features(folder, name)
    rows = rng.permutation(len(train["y"]))[:5000]
    x, y = (torch.cat([train[key][rows], test[key]]).numpy() for key in "xy")
    return Task(x, y, len(rows))


def episode(folder: Path, name: str, ways: int, shots: int, rng: np.random.Generator) -> Task:
    train, test = load_features(folder, name)
    classes = np.sort(rng.choice(int(train["y"].max()) + 1, ways, replace=False))
    rows = np.concatenate(
        [rng.permutation(np.flatnonzero(train["y"] == c))[:shots] for c in classes]
    )
    scored = np.isin(test["y"], classes)
    x, y = (torch.cat([train[key][rows], test[key][scored]]).numpy() for key in "xy")
    return Task(x, np.searchsorted(classes, y), len(rows))


def families(source: Path, features: Path) -> dict[str, list[Draw]]:
    return {
        "deep features": [
            partial(from_features, features, name)
            for name in ("cifar", "cifar50", "fashion", "banking", "trec", "stance", "babe")
        ],
        "tables": [partial(from_table, source / f"{name}.npz") for name in _TABLES],
        "ordered classes": [
            partial(ordered, *shape)
            for shape in ((10, 3000, 20, 0.1), (5, 1000, 50, 0.3), (5, 3000, 10, 1.0))
        ],
        'a broad "other" class': [
            partial(with_other, *shape) for shape in ((10, 0.5, 1.5), (4, 0.3, 2.5))
        ],
        "classes of two clusters": [partial(clustered, classes) for classes in (2, 3, 5)],
        "heavy weights": [
            partial(weighted, lambda rng: rng.zipf(1.8, 2000).astype(float)),
            partial(weighted, lambda rng: rng.lognormal(0, 2, 2000)),
        ],
    }


def accuracies(task: Task) -> tuple[float, float, np.ndarray]:
    """Return the rival's and the head's, and whether the head is right where it says over 99%."""
    x, y = task.x.astype("float32"), task.y.astype("int64")
    train, test = (x[: task.rows], y[: task.rows]), (x[task.rows :], y[task.rows :])
    rival = LogisticRegression().fit(*train, task.weights).score(*test)
    head = L01SVMHead(x.shape[1], int(y.max()) + 1).fit(*train, task.weights)
    chances = head.predict_proba(test[0]).numpy()
    right = chances.argmax(1) == test[1]
    return 100 * rival, 100 * right.mean(), right[chances.max(1) > 0.99]


def _family_row(name: str, draws: list[Draw], seeds: int) -> list[str]:
    """Each task is a mean over the seeds, and the row gives the worst task."""
    scores, sure, accused = [], [], []
    for draw in draws:
        tasks = [draw(np.random.default_rng(1000 + seed)) for seed in range(seeds)]
        rivals, heads, rights = zip(*map(accuracies, tasks), strict=True)
        scores.append([np.mean(rivals), np.mean(heads)])
        if len(right := np.concatenate(rights)) >= 50:
            sure.append(100 * right.mean())
        audits = [audit_labels(task.x[: task.rows], task.y[: task.rows]) for task in tasks]
        accused.append(100 * np.mean([len(likely_errors(a)) for a in audits]) / tasks[0].rows)
    rivals, heads = np.transpose(scores)
    cells = [f"{rivals.mean():.1f}", f"{heads.mean():.1f}", f"{(heads - rivals).min():+.1f}"]
    return [
        f"{len(draws)}, {name}",
        *cells,
        f"{min(sure):.1f}" if sure else "",
        f"{max(accused):.1f}",
    ]


def _episode_rows(features: Path) -> Iterator[list[str]]:
    for name in "cifar50", "banking":
        scores = [
            accuracies(episode(features, name, ways, shots, np.random.default_rng(seed)))[:2]
            for ways, shots, seed in itertools.product((2, 5, 10), (2, 3, 5), range(_EPISODES))
        ]
        rivals, heads = np.transpose(scores)
        cells = [f"{rivals.mean():.1f}", f"{heads.mean():.1f}", f"{(heads - rivals).min():+.1f}"]
        yield [f"{len(scores)}, {name}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.clean", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The rival keeps its default of 100 steps.
    columns = ("logistic", "L01SVMHead", "least lead")
    rows = (
        _family_row(name, draws, args.seeds)
        for name, draws in families(args.data, args.features).items()
    )
    table("Clean labels", ("tasks", *columns, "right when sure, %", "likely errors, %"), rows)
    table("Two to five shots", ("episodes", *columns), _episode_rows(args.features))


if __name__ == "__main__":
    main()
