"""The one protocol: choose on held-out training rows, refit on all of them, then test."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit, cross_val_score
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_limits

from benchmarks.papers import data
from benchmarks.papers.data import Split
from benchmarks.papers.models import Grid
from torchl01 import FitWarning, L01MKLHead
from torchl01.sklearn import L01SVC

INNER_FOLDS = 3
MOST_ROWS_FOR_FOLDS = 1000
MOST_TUNING_ROWS = {"linear": 10_000, "kernel": 1500}
MOST_HELD_OUT_ROWS = 10_000


class Score(NamedTuple):
    """One model on one split, or the mean of several."""

    accuracy: float
    support: float
    seconds: float
    certified: float
    kernels: float


def mean(scores: Iterable[Score]) -> Score:
    return Score(*np.mean(list(scores), 0).tolist())


@contextmanager
def one_quiet_thread() -> Iterator[None]:
    """Grids hold poor settings on purpose; the tables count the fits that lack a certificate."""
    threads = torch.get_num_threads()
    with ExitStack() as stack, threadpool_limits(1), warnings.catch_warnings():
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(1)
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def _choose(candidates: list[BaseEstimator], x: np.ndarray, y: np.ndarray) -> BaseEstimator:
    """The first candidate of the best held-out accuracy."""
    if len(candidates) == 1:
        # No search has warmed this code up, and a first call is slow.
        clone(candidates[0]).fit(x[:200], y[:200])
        return candidates[0]
    if len(y) <= MOST_ROWS_FOR_FOLDS:
        inner = StratifiedKFold(INNER_FOLDS, shuffle=True, random_state=0)
    else:
        linear = getattr(candidates[0], "kernel", "linear") == "linear"
        rows = min(2 * len(y) // 3, MOST_TUNING_ROWS["linear" if linear else "kernel"])
        held_out = min(len(y) - rows, MOST_HELD_OUT_ROWS)
        inner = StratifiedShuffleSplit(1, train_size=rows, test_size=held_out, random_state=0)
    scores = [cross_val_score(c, x, y, cv=inner, error_score="raise").mean() for c in candidates]
    return candidates[int(np.argmax(np.round(scores, 9)))]


def _support(model: Any, x: np.ndarray, y: np.ndarray) -> int:
    """LinearSVC lists none; its multipliers are positive on the rows that miss the margin."""
    if isinstance(model, LinearSVC):
        return int(((2 * y - 1) * model.decision_function(x) < 1).sum())
    return len(model.support_)


def measure(grid: Grid, split: Split) -> Score:
    with one_quiet_thread():
        model = _choose(grid(split.x), split.x, split.y)
        start = time.perf_counter()
        model.fit(split.x, split.y)
        seconds = time.perf_counter() - start
        ours = isinstance(model, L01SVC)
        several = ours and isinstance(model.head_, L01MKLHead)
        return Score(
            100 * model.score(split.x_test, split.y_test),
            _support(model, split.x, split.y),
            seconds,
            model.status_ == "certified" if ours else np.nan,
            int(model.head_.kernel_weights.count_nonzero()) if several else 1,
        )


@dataclass(frozen=True)
class Bench:
    """The command's options, and its worker processes."""

    folder: Path
    sets: Sequence[str] | None
    splits: int
    workers: int

    def real(self, names: Iterable[str], rate: float = 0.0) -> dict[str, list[Split]]:
        """The splits of those sets that were asked for and are there."""
        found = {}
        for name in names:
            if self.sets is not None and name not in self.sets:
                continue
            if name == "digits" or (self.folder / f"{name}.npz").exists():
                found[name] = data.real(self.folder, name, rate)[: self.splits]
            else:
                print(f"{name}.npz is missing, and left out of the next table.\n")
        return found

    def map(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
        calls = (delayed(function)(*job) for job in jobs)
        return Parallel(self.workers, batch_size=1, max_nbytes=None)(calls)

    def compare(
        self, cases: Mapping[Any, list[Split]], grids: Sequence[Grid]
    ) -> dict[Any, list[Score]]:
        """For each case, each grid's mean score over the same splits."""
        jobs = [(grid, split) for splits in cases.values() for grid in grids for split in splits]
        scores = iter(self.map(measure, jobs))
        return {
            case: [mean(next(scores) for _ in splits) for _ in grids]
            for case, splits in cases.items()
        }
