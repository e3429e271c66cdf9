"""What copies of rows cost the head and the audit."""

import argparse
from pathlib import Path

import numpy as np
from sklearn.metrics import average_precision_score

from benchmarks import data, methods
from benchmarks.measure import table
from torchl01 import audit_labels

CASES = [
    (0.0, 1, False),
    *(
        (share, times, augmented)
        for augmented in (False, True)
        for share, times in ((0.1, 4), (0.5, 2), (0.5, 4), (1.0, 2), (1.0, 4))
    ),
]
"""The share of the rows that is copied, how often each is stored, and whether it is augmented."""


def _row(args: argparse.Namespace, share: float, times: int, augmented: bool) -> list[str]:
    runs = []
    for seed in range(args.seeds):
        split, wrong, originals = data.with_copies(args.features, seed, share, times, augmented)
        audit = audit_labels(split.x, split.y)
        ranking = average_precision_score(wrong[originals], audit.error_probability[originals])
        found = 100 * float((audit.copies[originals] >= 0).float().mean())
        runs.append([methods.head(split)().accuracy(split), ranking, found])
    accuracy, ranking, found = np.mean(runs, 0)
    kind = "augmented" if augmented else "exact"
    name = f"{share:.0%} stored {times} times, {kind}" if share else "none"
    return [name, f"{accuracy:.1f}", f"{ranking:.3f}", f"{found:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.copies", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    columns = ("copies", "L01SVMHead", "average precision", "found to have one, %")
    table("1800 CIFAR-10N rows, worst labels", columns, (_row(args, *case) for case in CASES))


if __name__ == "__main__":
    main()
