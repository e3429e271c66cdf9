"""What several annotators' answers say of each row, and how often each annotator is right.

This is the EM of Dawid and Skene, "Maximum Likelihood Estimation of Observer Error-Rates Using the
EM Algorithm", with the features as each row's prior. An answer counts by the share of a class's
rows that got it from that annotator, among all the rows of the class and not only those that the
annotator answered. So a rule, which gives one label or stays silent, needs no case of its own.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks, scatter_add, scatter_sum
from torchl01.noise.posterior import ROUNDS
from torchl01.noise.softmax import softmax

_PRIOR_ANSWERS = 10.0
"""What all annotators do is worth so many answers of each one. Accuracy is flat from 4 up."""
_MISLEADING_ROWS = 0.01
"""The features of so many rows are taken to say nothing, so that annotators can outvote them."""


class Annotator(NamedTuple):
    name: Any
    answers: int
    accuracy: float
    """The estimated share of those that are right; NaN without any."""


def _answers_of(data: TrainingSet) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, annotators and classes of the answers for rows that count.

    The class is -1 for a label that is no row's commonest.
    """
    assert data.answers is not None
    rows = data.spread(torch.arange(len(data.labels), device=data.labels.device), -1)
    rows = rows[data.answers.rows]
    used = rows >= 0
    return rows[used], data.answers.annotators[used], data.places_of(data.answers.labels[used])


def _tallies(data: TrainingSet, probabilities: Tensor) -> Tensor:
    """(2, annotators): each one's expected right answers, and all its answers."""
    assert data.answers is not None
    rows, annotators, labels = _answers_of(data)
    right = probabilities[labels, rows] * (labels >= 0)
    sums = torch.stack([right, torch.ones_like(right)], 1).double()
    return data.ranks.sum(scatter_sum(annotators, sums, len(data.answers.names))).T


def rate_annotators(data: TrainingSet, probabilities: Tensor) -> list[Annotator]:
    """Return each annotator's accuracy under the (classes, rows) probabilities of the truth."""
    assert data.answers is not None
    right, answers = _tallies(data, probabilities)
    columns = data.answers.names, answers.long().tolist(), (right / answers).tolist()
    return list(map(Annotator, *columns))


def answered_rows(data: TrainingSet) -> Tensor:
    """Mark the rows that some annotator gave a class."""
    if data.answers is None:
        return torch.zeros_like(data.labels, dtype=torch.bool)
    rows, _, labels = _answers_of(data)
    return torch.bincount(rows[labels >= 0], minlength=len(data.labels)) > 0


def weigh_answers(data: TrainingSet, logits: Tensor, start: Tensor) -> Tensor:
    """Return the (classes, rows) probabilities given the features' `logits` and all answers.

    EM begins at the probabilities `start`, which a row without an answer keeps.
    """
    rows, annotators, labels = _answers_of(data)
    rows, annotators, labels = (each[labels >= 0] for each in (rows, annotators, labels))
    classes, ranks, answered = len(logits), data.ranks, answered_rows(data)
    # Counts are kept for each label that an annotator has used, so no more than there are answers.
    keys = annotators * classes + labels
    pairs = ranks.concatenate(keys.unique()).unique()
    pair_of_answer, parts = torch.searchsorted(pairs, keys), chunks(len(rows), classes, 1 << 20)

    probabilities, prior = start, softmax(logits).add_(_MISLEADING_ROWS / classes).log_()
    for _ in range(ROUNDS):
        truth = data.certain_where(data.checked_rows, probabilities)
        counts, by_row = truth.new_zeros(len(pairs), classes), truth.T.contiguous()
        for part in parts:
            scatter_add(counts, pair_of_answer[part], by_row[rows[part]])
        counts = ranks.sum(counts)
        counts.add_(_usual_classes(counts, pairs, _tallies(data, truth)), alpha=_PRIOR_ANSWERS)
        log_rates = counts.div_(ranks.sum(truth.sum(1)) + 1).log_()
        by_row.copy_(prior.T)
        for part in parts:
            scatter_add(by_row, rows[part], log_rates[pair_of_answer[part]])
        probabilities = softmax(by_row.T).where(answered, start)
    return probabilities


def _usual_classes(counts: Tensor, pairs: Tensor, tallies: Tensor) -> Tensor:
    """(pairs, classes): what annotators mean by a label, with this one's odds of being right."""
    classes = counts.shape[1]
    annotators, labels = pairs // classes, pairs % classes
    pooled = scatter_sum(labels, counts, classes) + 1 / classes
    right, answers = tallies
    usual = (right.sum() + 1) / (answers.sum() + 2)
    own = (right + _PRIOR_ANSWERS * usual) / (answers + _PRIOR_ANSWERS)
    odds = (own.logit() - usual.logit()).exp().to(counts)[annotators, None]
    meant = pooled[labels]
    meant.scatter_(1, labels[:, None], meant.gather(1, labels[:, None]) * odds)
    return meant.div_(meant.sum(1, keepdim=True))
