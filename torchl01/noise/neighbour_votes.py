"""What a row's nearest neighbours say of its class."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import add_along
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.holdout import Holdout
from torchl01.noise.judgement import Judgement
from torchl01.noise.neighbours import nearest, nearest_among, sketch

_VOTERS = 20
"""Twice as many rank no better."""


@dataclass(frozen=True, kw_only=True)
class NeighbourVotes:
    """Each row's neighbours, which vote for their labels and their likeliest other classes."""

    neighbours: Tensor
    """(rows, count): places in the other fields, or -1 for a neighbour that abstains."""
    labels: Tensor
    alternative: Tensor
    prob_correct: Tensor

    def logits(self, rows: Tensor | slice, log_prior: Tensor) -> Tensor:
        """(classes, rows): the log of how much commoner each class is near a row than elsewhere."""
        voters = self.neighbours[rows]
        correct, voting = self.prob_correct[voters].to(log_prior), voters >= 0
        tally = log_prior.exp().repeat(len(voters), 1)
        add_along(tally, self.labels[voters], correct * voting)
        add_along(tally, self.alternative[voters], (1 - correct) * voting)
        return tally.log_().T.contiguous().sub_(log_prior[:, None])


def _voters(rows: int, classes: int) -> int:
    """Small classes get fewer voters, or most would be of other classes."""
    return min(_VOTERS, rows // (2 * classes))


def votes_of_all_rows(
    clipped: ClippedRows, data: TrainingSet, judgement: Judgement
) -> NeighbourVotes | None:
    """Find each row's voters, in one process; or None if the classes are too small for any."""
    count = _voters(len(data.labels), len(data.present))
    if count < 2:
        return None
    neighbours = nearest(sketch(clipped, whiten=False), count).rows
    if data.groups is not None:
        # A row's own group would vote for its label, so those neighbours abstain.
        same_group = data.groups[neighbours] == data.groups[:, None]
        neighbours = neighbours.masked_fill(same_group, -1)
    return NeighbourVotes(
        neighbours=neighbours,
        labels=data.labels,
        alternative=judgement.alternative.long(),
        prob_correct=judgement.trusting(data.checked).log_prob_correct.exp(),
    )


def held_out_votes(holdout: Holdout) -> Tensor:
    """Return the (classes, held-out rows) logits of the labels near each row, of other folds."""
    folds, ranks = holdout.folds, holdout.ranks
    points = sketch(holdout.sample.clipped, whiten=False)
    queries, voters = points[holdout.rows], ranks.concatenate(points[holdout.trained])
    labels = ranks.concatenate(folds.labels)
    trains = [ranks.concatenate(weights).nonzero()[:, 0] for weights in folds.weights]
    count = max(_voters(min(map(len, trains)), folds.classes), 1)
    neighbours = labels.new_empty(len(queries), count)
    for number, rows in enumerate(trains):
        held = (holdout.numbers == number).nonzero()[:, 0]
        neighbours[held] = rows[nearest_among(queries[held], voters[rows], count).rows]
    votes = NeighbourVotes(
        neighbours=neighbours,
        labels=labels,
        alternative=labels,
        prob_correct=torch.ones_like(labels),
    )
    return votes.logits(slice(None), folds.log_prior.mean(0))
