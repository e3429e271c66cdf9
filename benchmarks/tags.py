"""Several tags a row: the head beside logistic regression, and the audit beside cleanlab."""

import argparse
import multiprocessing
import statistics
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from cleanlab.multilabel_classification import rank
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score, precision_recall_curve
from sklearn.model_selection import cross_val_predict
from sklearn.multiclass import OneVsRestClassifier
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks import data
from benchmarks.data import Split
from benchmarks.measure import table, timed
from torchl01 import L01MultiLabelHead, audit_labels

SETS = ("goemotions", "cifar50", "cifar", "banking")
SEEDS = range(3)
COSTS = (1, 3, 10, 30, 100)
_CIFAR_GROUPS = ((0, 1, 8, 9), (2, 3, 4, 5, 6, 7), (0, 2), (3, 5), (4, 7), (1, 9), (6, 8))
"""Vehicles, animals, what flies, pets, hoofed animals, road vehicles, and what is in water."""


def _collages(x: Tensor, y: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each row is the mean of one to three rows, and has their classes as tags."""
    sizes = torch.randint(1, 4, (len(x),), generator=generator)
    owners = torch.arange(len(x)).repeat_interleave(sizes)[: len(x)]
    owners, count = owners[torch.randperm(len(x), generator=generator)], int(owners.max()) + 1
    tags = torch.zeros(count, int(y.max()) + 1, dtype=torch.bool)
    tags[owners, y] = True
    return x.new_zeros(count, x.shape[1]).index_add_(0, owners, x) / owners.bincount()[
        :, None
    ], tags


def _with_groups(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    groups = [*((each,) for each in range(10)), *_CIFAR_GROUPS]
    return x, torch.stack([torch.isin(y, torch.tensor(group)) for group in groups], 1)


def tagged(features: Path, name: str, seed: int) -> Split:
    if name == "goemotions":
        train, test = data.load_features(features, name)
        return data.scaled(train["x"].clone(), train["y"].bool(), test["x"], test["y"].bool())
    split = data.draw(features, name, "clean", seed, 5000 if name == "cifar" else 10_000)[0]
    generator = torch.Generator().manual_seed(seed)
    make = _with_groups if name == "cifar" else partial(_collages, generator=generator)
    return data.scaled(*make(split.x, split.y), *make(split.x_test, split.y_test))


def with_errors(split: Split, *, missing: float, wrong: float, seed: int) -> Split:
    """Remove a share of the tags, and add at random so many for each true one."""
    draws = torch.rand(split.y.shape, generator=torch.Generator().manual_seed(seed))
    added = draws < wrong * split.y.float().mean()
    return replace(split, y=(draws >= missing).where(split.y, added))


def _logistic(C: float) -> OneVsRestClassifier:
    return OneVsRestClassifier(LogisticRegression(C=C, max_iter=1000))


def _f1(split: Split, predicted: np.ndarray | Tensor) -> float:
    return f1_score(split.y_test, predicted, average="macro", zero_division=0)


def _best_threshold(tags: np.ndarray, probabilities: np.ndarray) -> float:
    precision, recall, thresholds = precision_recall_curve(tags, probabilities)
    return thresholds[(precision * recall / (precision + recall + 1e-12))[:-1].argmax()]


@threadpool_limits.wrap(1)  # With two threads, scikit-learn's small products are slower.
def _logistic_figures(split: Split) -> list[float]:
    """Return the best precision and F1 on the test rows, the F1 by held-out rows, and the time."""
    x, y, runs = split.x.numpy(), split.y.numpy(), []
    for C in COSTS:
        model, seconds, _ = timed(partial(_logistic(C).fit, x, y))
        found = model.predict_proba(split.x_test.numpy())
        f1 = max(_f1(split, found > threshold) for threshold in np.arange(0.05, 0.55, 0.025))
        runs.append((average_precision_score(split.y_test, found), f1, C, found, seconds))
    precision, _, C, found, seconds = max(runs, key=lambda run: run[0])
    held = cross_val_predict(_logistic(C), x, y, cv=4, method="predict_proba")
    thresholds = np.array(list(map(_best_threshold, y.T, held.T)))
    return [precision, max(run[1] for run in runs), _f1(split, found > thresholds), seconds]


def _head_figures(split: Split) -> list[float]:
    head = L01MultiLabelHead(split.x.shape[1], split.y.shape[1])
    _, seconds, _ = timed(partial(head.fit, split.x, split.y))
    assert head.result is not None and head.result.certified.all()
    precision = average_precision_score(split.y_test, head(split.x_test))
    return [precision, _f1(split, head.predict(split.x_test)), seconds]


def accuracy(features: Path) -> Iterator[list[str]]:
    for name in SETS:
        for missing in 0.0, 0.3:
            seeds = [0] if name == "goemotions" and not missing else SEEDS
            splits = [
                with_errors(tagged(features, name, seed), missing=missing, wrong=0, seed=seed)
                for seed in seeds
            ]
            ours = np.mean(list(map(_head_figures, splits)), 0)
            theirs = np.mean(list(map(_logistic_figures, splits)), 0)
            yield [
                *(name, f"{missing:.0%}", f"{ours[0]:.3f} / {theirs[0]:.3f}"),
                f"{ours[1]:.3f} / {theirs[1]:.3f} / {theirs[2]:.3f}",
                f"{ours[2]:.1f} / {theirs[3]:.1f}",
            ]


def _audit_figures(features: Path, name: str, seed: int) -> list[float]:
    """Return the average precision for wrong entries, and for rows that have any."""
    clean = tagged(features, name, seed)
    split = with_errors(clean, missing=0.1, wrong=0.1, seed=seed)
    wrong = split.y != clean.y
    ours = audit_labels(split.x, split.y).error_probability
    assert ours is not None
    lists, theirs = [row.nonzero()[:, 0].tolist() for row in split.y], []
    for C in COSTS[:-1]:
        with threadpool_limits(1):
            held = cross_val_predict(_logistic(C), split.x, split.y, method="predict_proba")
        entries = rank.get_label_quality_scores_per_class(lists, held)
        rows = rank.get_label_quality_scores(lists, held)
        theirs.append(
            [
                average_precision_score(wrong.flatten(), -np.ravel(entries)),
                average_precision_score(wrong.any(1), -rows),
            ]
        )
    by_entry, by_row = np.max(theirs, 0)
    return [
        *(average_precision_score(wrong.flatten(), ours.flatten()), by_entry),
        *(average_precision_score(wrong.any(1), 1 - (1 - ours).prod(1)), by_row),
    ]


def audits(features: Path) -> Iterator[list[str]]:
    for name in SETS:
        means = np.mean([_audit_figures(features, name, seed) for seed in SEEDS], 0)
        yield [name, *(f"{ours:.3f} / {theirs:.3f}" for ours, theirs in means.reshape(2, 2))]


def _cost_of(count: int) -> list[str]:
    """A row is noise plus the direction of each of its tags, and each tag is on 2% of the rows."""
    generator = torch.Generator().manual_seed(0)
    tags = torch.rand(10_000, count, generator=generator) < 0.02
    x = torch.randn(10_000, 384, generator=generator)
    x += tags.float() @ torch.randn(count, 384, generator=generator) / 6
    runs = [timed(partial(L01MultiLabelHead(384, count).fit, x, tags))[1:] for _ in SEEDS]
    seconds, memories = zip(*runs, strict=True)
    return [str(count), f"{statistics.median(seconds):.1f}", f"{memories[0]:.0f}"]


def growth() -> Iterator[list[str]]:
    context = multiprocessing.get_context("spawn")
    for count in 50, 500:
        with ProcessPoolExecutor(1, context) as pool:
            yield pool.submit(_cost_of, count).result()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tags", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    columns = ("set", "missing", "mean average precision", "macro F1", "time, s")
    table("L01MultiLabelHead / logistic regression", columns, accuracy(args.features))
    table("audit_labels / cleanlab", ("set", "entries", "rows"), audits(args.features))
    table("10,000 x 384", ("tags", "fit, s", "memory, MB"), growth())


if __name__ == "__main__":
    main()
