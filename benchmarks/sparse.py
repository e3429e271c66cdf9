"""The tuned head on TF-IDF rows, beside a LinearSVC that is tuned over three folds."""

import argparse
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.svm import LinearSVC

from benchmarks.batch import in_turns
from benchmarks.measure import table, timed
from torchl01 import L01SVMHead, solve

ROWS, TEST_ROWS, COLUMNS = 20_000, 5000, 200_000
TASKS = ((2, 100, 0.0), (2, 100, 0.2), (20, 100, 0.0), (20, 100, 0.2), (2, 1500, 0.2))
"""The classes, the words in a text, and the share of labels that are drawn at random."""


def corpus(classes: int, words: int, noise: float) -> tuple[Any, ...]:
    """Generate texts whose words follow Zipf's law. Each class draws a few from its own topic."""
    random, rows = np.random.default_rng(0), ROWS + TEST_ROWS
    frequencies = np.cumsum(1 / np.arange(10, COLUMNS + 10))
    truth = random.integers(classes, size=rows)
    drawn = np.searchsorted(frequencies, random.random((rows, words)) * frequencies[-1])
    topics = random.integers(200, 50_000, size=(classes, 400))
    ranks = (400 * random.random((rows, words)) ** 2).astype(int)
    topical = random.random((rows, words)) < 0.5 / words**0.5
    drawn = np.where(topical, topics[truth[:, None], ranks], drawn)
    starts = np.arange(rows + 1) * words
    counts = sparse.csr_matrix((np.ones(drawn.size), drawn.ravel(), starts), (rows, COLUMNS))
    counts.sum_duplicates()
    x = TfidfTransformer(sublinear_tf=True).fit_transform(counts)
    y = np.where(random.random(rows) < noise, random.integers(classes, size=rows), truth)
    return x[:ROWS], y[:ROWS], x[ROWS:], truth[ROWS:]


def _run(ours: bool, classes: int, words: int, noise: float) -> tuple[int, str]:
    x, y, x_test, y_test = corpus(classes, words, noise)
    model: Any = GridSearchCV(LinearSVC(), {"C": [0.03, 0.1, 0.3, 1, 3]}, cv=3)
    if ours:
        model = L01SVMHead(COLUMNS, classes)
    _, seconds, memory = timed(lambda: model.fit(x, y))
    accuracy = (np.asarray(model.predict(x_test)) == y_test).mean()
    status = f", {model.result.status}" if ours else ""
    return x.nnz, f"{seconds:.1f} s, {memory:.0f} MB, {accuracy:.1%}{status}"


def _rows() -> Iterator[list[object]]:
    for classes, words, noise in TASKS:
        cells = []
        for ours in True, False:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                entries, cell = pool.submit(_run, ours, classes, words, noise).result()
            cells.append(cell)
        yield [classes, f"{entries / 1e6:.1f} M", f"{noise:.0%}", *cells]


def _with_empty_columns() -> Iterator[list[str]]:
    """300 rows with 3000 non-zeros, in 2000 columns and then in a hashing vectoriser's 2^20."""
    random, y = np.random.default_rng(0), np.arange(300) % 3
    columns = random.integers(2000, size=(300, 10))
    columns[:, :3] = 20 * y[:, None] + random.integers(25, size=(300, 3))
    entries = np.ones(3000, np.float32), (np.repeat(np.arange(300), 10), columns.ravel())
    fits = {
        "L01SVMHead": lambda x: L01SVMHead(x.shape[1], 3).fit(x, y),
        "solve": partial(solve, y=y),
    }
    for name, fit in fits.items():
        matrices = (sparse.csr_matrix(entries, (300, width)) for width in (2000, 2**20))
        (narrow, _), (wide, _) = in_turns(*(partial(fit, x) for x in matrices))
        yield [name, f"{narrow:.2f}", f"{wide:.2f}", f"{wide / narrow:.1f}"]


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.sparse", description=__doc__).parse_args()
    columns = ("classes", "non-zeros", "random labels", "L01SVMHead", "tuned LinearSVC")
    table(f"{ROWS:,} x {COLUMNS:,}", columns, _rows())
    table("Empty columns", ("fit", "2000 columns, s", "2^20, s", "ratio"), _with_empty_columns())


if __name__ == "__main__":
    main()
