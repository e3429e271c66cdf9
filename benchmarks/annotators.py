"""Several answers a row: the consensus beside its rivals', the head, and a million answers."""

import argparse
import csv
import multiprocessing
import statistics
import warnings
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import cross_val_predict
from torch import Tensor

from benchmarks import data
from benchmarks.data import Split
from benchmarks.knowledge import accuracy
from benchmarks.measure import table, timed
from benchmarks.softmax import Softmax
from torchl01 import Votes, audit_labels


def published(args: argparse.Namespace, name: str) -> tuple[Split, Votes]:
    """Return a set with its true labels, and the answers in NAME_votes.csv."""
    train, test = data.load_features(args.features, name)
    with (args.data / f"{name}_votes.csv").open(newline="", encoding="utf-8") as file:
        rows, annotators, labels = zip(*list(csv.reader(file))[1:], strict=True)
    columns = (np.unique(each, return_inverse=True)[1] for each in (annotators, labels))
    votes = Votes(torch.tensor(list(map(int, rows))), *map(torch.from_numpy, columns))
    return data.scaled(train["x"].clone(), train["y"].long(), test["x"], test["y"]), votes


def simulated(truth: Tensor, *, answers: int, workers: int, classes: int) -> Votes:
    """Each worker knows the class with a chance of its own, or else guesses. Five only guess."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.arange(len(truth)).repeat(answers)
    annotators = torch.randint(workers, rows.shape, generator=generator)
    skills = torch.rand(workers, generator=generator).index_fill_(0, torch.arange(5), 0)
    knows = torch.rand(len(rows), generator=generator) < skills[annotators]
    guesses = torch.randint(classes, rows.shape, generator=generator)
    return Votes(rows, annotators, truth[rows].where(knows, guesses))


def tally(votes: Votes, split: Split) -> Tensor:
    """(rows, classes): the answers for each class."""
    counts = torch.zeros(len(split.x), split.classes)
    return counts.index_put_((votes.row, votes.label), torch.ones(len(votes.row)), accumulate=True)


def dawid_skene(votes: Votes, split: Split) -> Tensor:
    """Return the likeliest classes after 50 rounds of EM on each worker's confusion matrix."""
    truth, cells = tally(votes, split), (votes.annotator, votes.label)
    truth /= truth.sum(1, keepdim=True)
    for _ in range(50):
        counts = torch.full((int(votes.annotator.max()) + 1, split.classes, split.classes), 0.01)
        counts.index_put_(cells, truth[votes.row], accumulate=True)
        logs = (counts / counts.sum(1, keepdim=True)).log()[cells]
        truth = truth.mean(0).log().repeat(len(truth), 1).index_add_(0, votes.row, logs).softmax(1)
    return truth.argmax(1)


def crowdlab(votes: Votes, split: Split, majority: Tensor, C: float) -> Tensor:
    from cleanlab.multiannotator import get_label_quality_multiannotator

    wide = np.full((len(split.x), int(votes.annotator.max()) + 1), np.nan)
    wide[votes.row, votes.annotator] = votes.label
    chances = cross_val_predict(
        Softmax(C), split.x.numpy(), majority.numpy(), method="predict_proba"
    )
    found = get_label_quality_multiannotator(
        wide, chances, verbose=False, return_detailed_quality=False, return_annotator_stats=False
    )
    return torch.tensor(found["label_quality"]["consensus_label"].to_numpy())


def compare(name: str, split: Split, votes: Votes) -> list[str]:
    def right(labels: Tensor) -> float:
        return 100 * float((labels == split.y).double().mean())

    counts = tally(votes, split)
    ties = [torch.rand(counts.shape, generator=torch.Generator().manual_seed(s)) for s in range(3)]
    majorities, audit = (
        [(counts + each / 2).argmax(1) for each in ties],
        audit_labels(split.x, votes),
    )
    hits = (votes.label == split.y[votes.row]).double()
    errors = [
        abs(each.accuracy - hits[votes.annotator == each.name].mean()) * each.answers
        for each in audit.annotators
    ]
    figures = [
        statistics.mean(map(right, majorities)),
        right(dawid_skene(votes, split)),
        max(right(crowdlab(votes, split, majorities[0], C)) for C in (1, 10, 100)),
        right(audit.consensus),
        100 * float(sum(errors)) / len(hits),
        statistics.mean(accuracy(split, split.x, labels) for labels in majorities),
        accuracy(split, split.x, votes),
    ]
    return [name, *(f"{each:.1f}" for each in figures)]


def at_scale(rows: int, workers: int) -> list[str]:
    split = data.gaussians(0, rows, 32, 10)
    votes = simulated(torch.arange(rows) % 10, answers=5, workers=workers, classes=10)
    _, seconds, memory = timed(lambda: accuracy(split, split.x, votes))
    return [f"{5 * rows:,}", f"{workers:,}", f"{seconds:.1f}", f"{memory:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.annotators", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True, help="folder of the files of votes")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_processes:
        sizes = (100_000, 5000), (200_000, 5000), (200_000, 50)
        lines = fresh_processes.starmap(at_scale, sizes, chunksize=1)
    table("Many answers", ("answers", "annotators", "fit, s", "memory, MB"), lines)

    sets = {name: published(args, name) for name in ("music", "babe", "trec")}
    cifar = data.draw(args.features, "cifar", "clean", 0, 3000)[0]
    sets["cifar, simulated"] = cifar, simulated(cifar.y, answers=3, workers=30, classes=10)
    columns = "majority", "Dawid and Skene", "CROWDLAB", "`consensus`", "error in accuracies"
    columns += "head on the majority", "head on `Votes`"
    table(
        "Right labels, %", ("set", *columns), (compare(name, *each) for name, each in sets.items())
    )


if __name__ == "__main__":
    main()
