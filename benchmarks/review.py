"""Reviews of real label errors, with the true labels standing in for the reviewer."""

import argparse
import multiprocessing
import statistics
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks import data
from benchmarks.measure import table
from torchl01 import Audit, Estimate, L01SVMHead, audit_labels
from torchl01.audit.audit import likely_errors
from torchl01.cli.assessment import true_accuracy
from torchl01.cli.copies import Copies
from torchl01.cli.fitter import Fitter
from torchl01.cli.inputs import Features
from torchl01.cli.review.contents import draw_sample
from torchl01.cli.spot_checks import find_spot_checks, wrong_left
from torchl01.files.rows import ALL_SPLITS, RANDOM, SUSPECT, Record, Rows

TASKS = ("cifar, aggregate", "cifar, single", "cifar, worst", "trec, machine", "music, single")
_CHECKED, _ROUNDS = 100, 3
_ACCURACY_ROWS, _ACCURACY_COLUMNS = 2500, 128
"""At most, in the table of accuracy. The spot check must be a small share of the rows, or its
interval would hold too easily."""
_DRAWS_AT_ONCE = 20


class Task(NamedTuple):
    x: Tensor
    labels: Tensor
    truth: Tensor
    unseen: Tensor
    unseen_truth: Tensor


class Draw(NamedTuple):
    """The accuracy of a reviewed fit: as measured on unseen rows, and as its spot check states."""

    sample_round: int
    measured: float
    stated: float
    half_width: float
    covered: bool


def load(folder: Path, name: str, rows: int, seed: int = 0) -> Task:
    """Draw the rows. The unseen ones are the other training rows, or else the test set."""
    source, labels = name.split(", ")
    train, test = data.load_features(folder, source)
    order = torch.randperm(len(train["y"]), generator=torch.Generator().manual_seed(seed))
    chosen, rest = order[:rows], order[rows:]
    unseen = (train["x"][rest], train["y"][rest]) if len(rest) else (test["x"], test["y"])
    return Task(train["x"][chosen], train[labels][chosen], train["y"][chosen], *unseen)


def narrowed(task: Task, columns: int) -> Task:
    """Keep the leading principal components, since each draw of a spot check takes several fits."""
    if task.x.shape[1] <= columns:
        return task
    axes = torch.linalg.svd(task.x - task.x.mean(0), full_matrices=False).Vh[:columns].T
    return task._replace(x=task.x @ axes, unseen=task.unseen @ axes)


def audit_after(task: Task, checked: Tensor, *, with_earlier: bool = True) -> Audit:
    """Audit again, once the rows in a mask have their true labels."""
    labels, earlier = task.truth.where(checked, task.labels), task.labels if with_earlier else None
    return audit_labels(task.x, labels, checked=checked, earlier_labels=earlier)


def first_suspects(audit: Audit, task: Task) -> Tensor:
    return torch.zeros(len(task.x), dtype=torch.bool).index_fill_(0, audit.index[:_CHECKED], True)


def reviewed_rows(
    task: Task, suspects: Tensor, audit: Audit, seed: int, *, sample_round: int
) -> Rows:
    """Return what the commands read once a mask of suspects and a spot check are done."""
    count = len(task.x)
    rows = Rows(
        labels=list(map(str, task.labels.tolist())),
        splits=["train"] * count,
        names=[""] * count,
        features=task.x,
    )
    sample = draw_sample(audit, range(count), _CHECKED, seed=seed)
    for row in {*suspects.nonzero()[:, 0].tolist(), *sample}:
        record = Record(checked_as=SUSPECT, earlier_label=rows.labels[row], round=1)
        if row in sample:
            record = Record(
                checked_as=RANDOM,
                earlier_label=rows.labels[row],
                round=sample_round,
                drawn_from=ALL_SPLITS,
                draw_number=sample[row],
            )
        rows.records[row], rows.labels[row] = record, str(int(task.truth[row]))
    return rows


def _summary(found: list[Estimate], truths: list[int]) -> str:
    """The mean estimate over the truth, the intervals' coverage, and their half-width."""
    truth = statistics.mean(truths)
    covered = [each.low <= true <= each.high for each, true in zip(found, truths, strict=True)]
    width = statistics.mean(each.high - each.low for each in found) / 2
    ratio = statistics.mean(each.wrong for each in found) / truth
    return f"{ratio:.2f} / {statistics.mean(covered):.1%} / ±{width / truth:.0%}"


def counts(args: argparse.Namespace) -> Iterator[list[str]]:
    for name in args.tasks:
        task = load(args.features, name, 10_000)
        first, wrong = audit_labels(task.x, task.labels), task.labels != task.truth
        suspects = first_suspects(first, task)
        cells = [name, str(int(wrong.sum())), f"{first.error_probability.sum():.0f}"]
        for audit, left in (first, wrong), (audit_after(task, suspects), wrong & ~suspects):
            samples = [audit.sample(_CHECKED, seed=seed) for seed in range(args.draws)]
            found = [audit.estimate(rows, task.truth[rows]) for rows in samples]
            cells.append(_summary(found, [int(left.sum())] * args.draws))
        found, truths = [], []
        for seed in range(args.draws):
            rows = reviewed_rows(task, suspects, first, seed, sample_round=1)
            found.append(wrong_left(rows, *find_spot_checks(rows)))
            truths.append(int(wrong.sum() - wrong[list(rows.records)].sum()))
        yield [*cells, _summary(found, truths)]


def rounds(args: argparse.Namespace) -> Iterator[list[str]]:
    for name in args.tasks:
        figures = []
        for seed in range(3):
            task = load(args.features, name, 10_000, seed)
            first, wrong = audit_labels(task.x, task.labels), task.labels != task.truth
            found = [wrong[first.index[: _ROUNDS * _CHECKED]].sum()]
            for with_earlier in True, False:
                checked = first_suspects(first, task)
                for _ in range(_ROUNDS - 1):
                    checked |= first_suspects(
                        audit_after(task, checked, with_earlier=with_earlier), task
                    )
                assert checked.sum() == _ROUNDS * _CHECKED, "a row was listed twice"
                found.append(wrong[checked].sum())
            found.append(wrong.sum())
            for accepted in likely_errors(first), first:
                labels = task.labels.index_put((accepted.index,), accepted.suggested)
                found.append((labels != task.truth).sum())
            figures.append(torch.stack(found))
        yield [name, *(f"{each:.0f}" for each in torch.stack(figures).float().mean(0))]


def _drawn_accuracies(task: Task, seeds: range) -> list[Draw]:
    """Review and fit on one thread, for each draw of a spot check.

    Under an even seed it is in the same round as the suspects, and otherwise in the next.
    """
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    first, everyone = audit_labels(task.x, task.labels), list(range(len(task.x)))
    suspects = first_suspects(first, task)
    audits = {1: first, 2: audit_after(task, suspects)}
    head, draws = L01SVMHead(task.x.shape[1], int(task.truth.max()) + 1), []
    for seed in seeds:
        sample_round = 1 + seed % 2
        audit = audits[sample_round]
        rows = reviewed_rows(task, suspects, audit, seed, sample_round=sample_round)
        fitter = Fitter(
            head=head,
            rows=rows,
            features=Features(values=task.x),
            classes=list(map(str, range(head.num_classes))),
            copies=Copies.of_audit(rows, everyone, audit.copies),
            chosen=everyone,
            device=torch.device("cpu"),
        )
        stated = true_accuracy(fitter, *find_spot_checks(rows))
        fitter.fit()
        measured = _unseen_accuracy(head, task)
        draws.append(
            Draw(
                sample_round=sample_round,
                measured=measured,
                stated=stated.accuracy,
                half_width=(stated.high - stated.low) / 2,
                covered=stated.low <= measured <= stated.high,
            )
        )
    return draws


def _unseen_accuracy(head: L01SVMHead, task: Task) -> float:
    return float((head.predict(task.unseen) == task.unseen_truth).float().mean())


def accuracies(args: argparse.Namespace) -> Iterator[list[str]]:
    starts = range(0, args.draws, _DRAWS_AT_ONCE)
    seeds = [range(start, min(start + _DRAWS_AT_ONCE, args.draws)) for start in starts]
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        for name in args.tasks:
            task = narrowed(load(args.features, name, _ACCURACY_ROWS), _ACCURACY_COLUMNS)
            head = L01SVMHead(task.x.shape[1], int(task.truth.max()) + 1)
            draws = list(chain(*pool.map(partial(_drawn_accuracies, task), seeds)))
            columns = [
                [_unseen_accuracy(head.fit(task.x, task.labels), task)],
                [draw.measured for draw in draws],
                [draw.stated for draw in draws],
                [draw.half_width for draw in draws],
                [draw.covered for draw in draws],
                *([draw.covered for draw in draws if draw.sample_round == n] for n in (1, 2)),
            ]
            yield [name, *(f"{100 * statistics.mean(column):.1f}" for column in columns)]


TABLES = {
    "counts": (
        counts,
        (
            "wrong",
            "sum of probabilities",
            "`estimate`",
            "after 100 suspects",
            "the page, with 100 suspects",
        ),
    ),
    "rounds": (
        rounds,
        (
            "first 300",
            "3 rounds",
            "without `earlier_labels`",
            "wrong",
            "after bulk",
            "accepting all",
        ),
    ),
    "accuracy": (
        accuracies,
        (
            "without a review",
            "with it",
            "stated",
            "half-width",
            "covered",
            "in round 1",
            "in round 2",
        ),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.review", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--draws", type=int, default=200, help="of the spot check")
    parser.add_argument("--jobs", type=int, default=2, help="processes, for the accuracies")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows, columns = TABLES[args.table]
    table(args.table, ("labels", *columns), rows(args))


if __name__ == "__main__":
    main()
