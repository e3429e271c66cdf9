"""Finding wrong labels among 10,000 Fashion features, beside cleanlab."""

import argparse
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cleanlab.filter import find_label_issues
from cleanlab.rank import get_label_quality_scores
from sklearn.metrics import average_precision_score, precision_score, recall_score

from benchmarks import data, methods
from benchmarks.data import Split
from benchmarks.measure import spread, table, timed
from torchl01 import L01SVMHead, L01SVMHeadCV

Verdict = tuple[np.ndarray, np.ndarray]
"""Each row's suspicion, and whether it is flagged."""


def ours(kind: Any, split: Split) -> Verdict:
    """Rows that the audit does not list all tie for last place."""
    audit = kind(split.x.shape[1], 10).fit(split.x, split.y).audit(split.x, split.y)
    suspicion = torch.zeros(len(split.y)).index_copy(0, audit.index, -audit.margin).numpy()
    return suspicion, suspicion > 0


def cleanlab(split: Split) -> Verdict:
    """On five-fold out-of-sample probabilities from the faster logistic regression, at C = 1."""
    shares, labels = torch.empty(len(split.y), 10), split.y.numpy()
    for fold in range(5):
        held = torch.arange(len(labels)) % 5 == fold
        rest = Split(split.x[~held], split.y[~held], split.x[held], split.y[held])
        weight, bias = methods.softmax_weights(rest, C=1.0)
        shares[held] = (rest.x_test @ weight.T + bias).softmax(1)
    quality = get_label_quality_scores(labels, shares.numpy())
    return -quality, find_label_issues(labels, shares.numpy(), n_jobs=1)


def rows(features: Path, seeds: int) -> Iterator[list[str]]:
    finders = {kind.__name__: partial(ours, kind) for kind in (L01SVMHead, L01SVMHeadCV)}
    for kind, rate in ("uniform", 0.2), ("pair", 0.3):
        for name, find in (finders | {"cleanlab": cleanlab}).items():
            runs = []
            for seed in range(seeds):
                clean = data.fashion(features, seed, 10_000)
                noisy = clean.noisy(kind, rate, seed)
                (suspicion, flagged), seconds, _ = timed(partial(find, noisy))
                wrong = (noisy.y != clean.y).numpy()
                ranking = average_precision_score(wrong, suspicion)
                runs.append(
                    (
                        ranking,
                        precision_score(wrong, flagged),
                        recall_score(wrong, flagged),
                        seconds,
                    )
                )
            ranking, *rest, times = zip(*runs, strict=True)
            cells = [f"{statistics.mean(each):.2f}" for each in rest]
            yield [
                f"{rate:.0%} {kind}",
                name,
                spread(ranking, 3),
                *cells,
                f"{statistics.median(times):.1f}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.audit", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    columns = ("labels", "method", "average precision", "precision", "recall", "time, s")
    table("Label audit", columns, rows(args.features, args.seeds))


if __name__ == "__main__":
    main()
