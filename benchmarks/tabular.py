"""Untuned heads on standardised tabular data, beside untuned logistic regression and SVC."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks.measure import table
from benchmarks.sources import two_class_sets
from torchl01.sklearn import L01SVC

Named = Iterator[tuple[str, np.ndarray, np.ndarray]]
PAIRS = {
    "L01SVMHead - logistic": (L01SVC, lambda: LogisticRegression(max_iter=1000)),
    "L01KernelHead - SVC": (lambda: L01SVC(kernel="rbf"), SVC),
}
_MOST_ROWS = 6000


def files(folder: Path) -> Named:
    for name, arrays in two_class_sets(folder):
        parts = [part for part in ("", "_test") if f"x{part}" in arrays]
        yield name, *(np.concatenate([arrays[v + part] for part in parts]) for v in "xy")


def bundled() -> Named:
    for name in "iris", "wine", "digits", "breast_cancer":
        yield name, *getattr(datasets, f"load_{name}")(return_X_y=True)


def generated(count: int = 24) -> Named:
    """4 to 15 unequal classes that overlap, in correlated columns. Every third set is curved."""
    for number in range(count):
        rng = np.random.default_rng(number)
        classes, columns = rng.integers(4, 16), rng.choice([5, 10, 30, 90])
        rows, apart = rng.choice([600, 2000, 5000]), rng.choice([0.3, 0.6, 1.2])
        y = rng.choice(classes, rows, p=rng.dirichlet(np.full(classes, 2.0)) * 0.8 + 0.2 / classes)
        rank, clusters = min(columns, 12), 1 if number % 3 else 3
        centres = apart * rng.normal(size=(classes, clusters, rank))
        latent = centres[y, rng.integers(clusters, size=rows)] + rng.normal(size=(rows, rank))
        x = (latent * rng.choice([1, 0.75]) ** np.arange(rank)) @ rng.normal(size=(rank, columns))
        yield f"{rows} x {columns}, {classes} classes", x + 0.05 * rng.normal(size=x.shape), y


def leads(x: np.ndarray, y: np.ndarray, seeds: int) -> np.ndarray:
    """For each of `PAIRS`, the mean lead in points on stratified 60/40 splits."""
    found = []
    for seed in range(seeds):
        rows = min(len(y), _MOST_ROWS)
        sizes = {"train_size": rows * 3 // 5, "test_size": rows * 2 // 5}
        train, test, given, true = train_test_split(x, y, **sizes, random_state=seed, stratify=y)
        scaler = StandardScaler().fit(train)
        train, test = (scaler.transform(part).astype("float32") for part in (train, test))
        scores = [[m().fit(train, given).score(test, true) for m in two] for two in PAIRS.values()]
        found.append([100 * (ours - theirs) for ours, theirs in scores])
    return np.mean(found, 0)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tabular", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("always")
    groups = {"papers": files(args.data), "scikit-learn": bundled(), "generated": generated()}
    found: dict[str, list[np.ndarray]] = {group: [] for group in groups}

    def rows() -> Iterator[list[str]]:
        for group, sets in groups.items():
            for name, x, y in sets:
                found[group].append(leads(x, y, args.seeds))
                yield [name, *(f"{lead:+.1f}" for lead in found[group][-1])]

    table("Lead in points", ("set", *PAIRS), rows())
    summary = (
        [f"{len(sets)}, {group}", *(f"{c.mean():+.1f}; {c.min():+.1f}" for c in np.transpose(sets))]
        for group, sets in found.items()
        if sets
    )
    table("Mean lead; least lead", ("sets", *PAIRS), summary)


if __name__ == "__main__":
    main()
