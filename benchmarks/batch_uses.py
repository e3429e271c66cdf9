"""Two uses of `solve_batch` beside their usual rivals: a search, and few-shot training."""

import argparse
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.svm import LinearSVC
from torch import Tensor, nn

from benchmarks import data
from benchmarks.data import Split
from benchmarks.measure import table, timed
from benchmarks.problems import episode_rows
from torchl01 import solve_batch

SEEDS = range(3)
_WAYS, _SHOTS, _QUERIES = 5, 5, 10


def _cell(runs: list[tuple[float, float]]) -> str:
    scores, seconds = zip(*runs, strict=True)
    return f"{100 * statistics.mean(scores):.1f}, {statistics.median(seconds):.2f} s"


def _searched_by_batch(split: Split) -> Tensor:
    """Choose among 15 values of C on 5 folds. The fits on all rows are in the same batch."""
    costs = torch.logspace(-2, 1.5, 15)
    held = torch.arange(len(split.y)) % 5 == torch.arange(6)[:, None]
    batch = solve_batch(
        split.x, split.y, costs.repeat_interleave(6), sample_weight=~held.repeat(15, 1)
    )
    hits = ((batch.predict(split.x) == split.y).view(15, 6, -1) & held).sum((1, 2))
    return batch[6 * int(hits.argmax()) + 5].predict(split.x_test)


def _searched_by_grid(split: Split) -> Tensor:
    folds = PredefinedSplit(np.arange(len(split.y)) % 5)
    search = GridSearchCV(LinearSVC(), {"C": np.logspace(-3, 0.5, 15)}, cv=folds)
    return torch.from_numpy(search.fit(split.x, split.y).predict(split.x_test))


def search(sets: Path) -> Iterator[list[str]]:
    """Two thirds of the rows are for training."""
    for name, noise in itertools.product(("wdbc", "australian", "pima"), (0, 20)):
        with np.load(sets / f"{name}.npz") as arrays:
            x, y = torch.from_numpy(arrays["x"]).float(), torch.from_numpy(arrays["y"] > 0).long()
        runs: list[list[tuple[float, float]]] = [[], []]
        for seed in SEEDS:
            order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
            train, test = order.tensor_split([2 * len(y) // 3])
            scaled = (x - x[train].mean(0)) / x[train].std(0)
            split = Split(scaled[train], y[train], scaled[test], y[test]).noisy(
                "pair", noise / 100, seed
            )
            for method, own in zip((_searched_by_batch, _searched_by_grid), runs, strict=True):
                predicted, seconds, _ = timed(partial(method, split))
                own.append((float((predicted == split.y_test).float().mean()), seconds))
        yield [name, f"{noise}%", *map(_cell, runs)]


def _svm_scores(shots: Tensor, queries: Tensor) -> Tensor:
    labels = torch.arange(_WAYS).repeat_interleave(_SHOTS)
    return solve_batch(shots.flatten(1, 2), labels, C=1e3, ridge=1.0).decision_function(queries)


def _prototype_scores(shots: Tensor, queries: Tensor) -> Tensor:
    """Snell et al., "Prototypical Networks for Few-shot Learning"."""
    return -(queries[:, :, None] - shots.mean(2)[:, None]).square().sum(3)


def _trained_accuracy(
    split: Split, scores_of: Callable[..., Tensor], steps: int, seed: int
) -> float:
    """Train a linear embedding on 35 classes, and score 1000 episodes of the other 15."""
    torch.manual_seed(seed)
    generator, seen = torch.Generator().manual_seed(seed), split.y < 35
    embed, log_scale = nn.Linear(split.x.shape[1], 640), nn.Parameter(torch.tensor(1.5))
    nn.init.orthogonal_(embed.weight)
    optimizer = torch.optim.Adam(
        [{"params": embed.parameters(), "lr": 1e-4}, {"params": [log_scale], "lr": 0.05}]
    )

    def episodes(pool: Tensor, count: int) -> tuple[Tensor, Tensor]:
        rows = episode_rows(split.y[pool], count, _WAYS, _SHOTS + _QUERIES, generator)
        embedded = nn.functional.normalize(embed(split.x[pool.nonzero()[:, 0][rows]]), dim=3)
        scores = scores_of(embedded[:, :, :_SHOTS], embedded[:, :, _SHOTS:].flatten(1, 2))
        return scores.flatten(0, 1), torch.arange(_WAYS).repeat_interleave(_QUERIES).repeat(count)

    for _ in range(steps):
        scores, truth = episodes(seen, 8)
        optimizer.zero_grad()
        nn.functional.cross_entropy(scores * log_scale.exp(), truth).backward()
        optimizer.step()
    with torch.no_grad():
        tested = [episodes(~seen, 100) for _ in range(10)]
    return statistics.mean(float((s.argmax(1) == t).float().mean()) for s, t in tested)


def few_shot(features: Path) -> Iterator[list[str]]:
    split = data.draw(features, "cifar50", "clean", 0)[0]
    for steps in 0, 100:
        cells = []
        for scores_of in _svm_scores, _prototype_scores:
            runs = [
                timed(partial(_trained_accuracy, split, scores_of, steps, s))[:2] for s in SEEDS
            ]
            cells.append(_cell(runs))
        yield [str(steps), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch_uses", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    table("A search: accuracy", ("set", "flipped", "solve_batch", "LinearSVC"), search(args.data))
    table("Few-shot: accuracy", ("steps", "solve_batch", "prototypes"), few_shot(args.features))


if __name__ == "__main__":
    main()
