"""The data sets, with labels 0 and 1, and their division into training and test rows."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.preprocessing import MinMaxScaler

from torchl01.vision.noise import flip_labels

FOLDS = 5
SMALL = 2000
"""A set of more rows than this is tested on two of its folds, not on all."""


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


def _scaled(x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> Split:
    """Each column mapped so that the training rows span [-1, 1]."""
    x = MinMaxScaler((-1, 1)).fit(x[train]).transform(x).astype(np.float32)
    return Split(x[train], y[train], x[test], y[test])


def _flipped(y: np.ndarray, rate: float, seed: int) -> np.ndarray:
    """`rate` of each class's labels flipped. As in the papers, test labels are among them."""
    noisy = y.copy()
    for label in (0, 1) if rate else ():
        noisy[y == label] = flip_labels(y[y == label], 2, "pair", rate, 2 * seed + label).numpy()
    return noisy


def real(folder: Path, name: str, rate: float = 0.0) -> list[Split]:
    """The official split of a set if it has one, and stratified folds if not."""
    if name == "digits":
        x, y = load_digits(return_X_y=True)
    else:
        with np.load(folder / f"{name}.npz") as file:
            ends = ["", "_test"] if "x_test" in file else [""]
            x, y = (np.concatenate([file[key + end] for end in ends]) for key in "xy")
            count = len(file["y"])
        y = _flipped((y > 0).astype(np.int64), rate, seed=0)
        if count < len(y):
            train = np.random.default_rng(0).permutation(count)
            return [_scaled(x, y, train, np.arange(count, len(y)))]
    folds = list(StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(x, y))
    rng = np.random.default_rng(0)
    return [
        _scaled(x, y, rng.permutation(train), test)
        for train, test in folds[: FOLDS if len(y) <= SMALL else 2]
    ]


def gaussians(rows: int, rate: float, seed: int) -> Split:
    """Examples 5.1 and 5.2 of Wang et al., with `rows` for training and as many for testing."""
    y = np.arange(2 * rows) % 2
    noise = np.random.default_rng(seed).normal(size=(2 * rows, 2)) * np.sqrt([0.2, 3])
    x = noise + np.outer(2 * y - 1, [0.5, -3])
    halves = train_test_split(np.arange(2 * rows), test_size=0.5, random_state=seed)
    return _scaled(x, _flipped(y, rate, seed), *halves)


def quadrants(seed: int) -> Split:
    """The problem of Shi and Zhu: 50 points in each quadrant of the unit disc, split in half.

    It is not rescaled, because the paper's bandwidths are in its units.
    """
    rng, quadrant = np.random.default_rng(seed), np.arange(200) % 4
    radius, angle = np.sqrt(rng.random(200)), (quadrant + rng.random(200)) * np.pi / 2
    x = (radius * [np.cos(angle), np.sin(angle)]).T.astype(np.float32)
    x, x_test, y, y_test = train_test_split(x, 1 - quadrant % 2, test_size=0.5, random_state=seed)
    return Split(x, y, x_test, y_test)
