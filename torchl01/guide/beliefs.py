"""What the guide would make of each row's label, had it not seen that label.

A row moves its own scores by a multiple of its pull on the fit. The held-out rows have been scored
both with and without their labels, so they measure that multiple, and it is taken out for all rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.calibration import Scored, calibrate
from torchl01.guide.models import softmax
from torchl01.guide.search import Guide
from torchl01.linalg.products import chunks, scatter_add
from torchl01.solver.inputs import TrainingSet

MARGIN = 4.5
"""The lead in logits that an SVM's margin of 1 stands for. Accuracy is flat from 4 to 6."""
_ROUNDS = 4
"""Of EM from the count of disagreements. At its end, people's errors near a boundary would all be
put down to overlapping classes, which no data can tell them from."""
_OWN_SAY, _NEIGHBOURS_SAY = 0.7, 0.6
"""The weights of the guide's logits and of the neighbours' votes. They are not fitted, because
held-out labels would favour whichever has learnt the errors."""


@dataclass(frozen=True)
class Beliefs:
    """About the labels of this rank's rows."""

    log_right: Tensor
    """(rows,): the log of the probability that the label is right."""
    other: Tensor
    """(rows,): the likeliest true class other than the label."""
    lead: Tensor
    """(rows,): the label's logit less the best other. If negative, the row is a suspect."""
    shortfall: Tensor
    """(rows,): by how many margins the label's lead falls short of `MARGIN`, summed over rivals."""
    counts: Tensor
    """(true, given): the expected number of rows, over all ranks."""
    shares: Tensor
    """(classes,): the true classes' shares of the rows' weight."""
    sharpening: float
    """The logits behind these beliefs are so many times the guide's."""


@dataclass(frozen=True)
class Votes:
    """What each row's neighbours are believed to be: their label, or else their likeliest other."""

    neighbours: Tensor
    """(rows, count): places in the other fields, or -1 for a neighbour that abstains."""
    labels: Tensor
    other: Tensor
    right: Tensor

    def logits(self, rows: Tensor | slice, log_prior: Tensor) -> Tensor:
        """(classes, rows): the log of how much commoner each class is near a row than elsewhere."""
        voters = self.neighbours[rows].T
        right, heard = self.right[voters].to(log_prior), voters >= 0
        tally = log_prior.exp()[:, None].repeat(1, voters.shape[1])
        tally.scatter_add_(0, self.labels[voters], right * heard)
        tally.scatter_add_(0, self.other[voters], (1 - right) * heard)
        return tally.log_().sub_(log_prior[:, None])


class Judge:
    """Holds the guide's out-of-sample logits, and weighs them against the labels by Bayes' rule."""

    def __init__(self, guide: Guide, data: TrainingSet) -> None:
        self.guide, self.data = guide, data
        sample, held, ranks = guide.sample, guide.held_rows, data.ranks
        model = guide.model.clone()
        model[:, -1] -= guide.log_prior
        self.model = model - model.mean(0)
        self.logits = logits = sample.view.scores(self.model)
        """(classes, rows of the guide's sample), less the log prior."""
        seen, unseen = logits[:, held], guide.held_logits - guide.held_logits.mean(0)
        self.effect = _own_effect(guide, seen, unseen, sample.labels[held])[:, None, None]
        del seen

        sums = logits.new_zeros(len(logits) + 1)
        for part in chunks(len(sample.labels), len(logits), 1 << 19):
            shares = softmax(logits[:, part] + guide.log_prior[:, None])
            sums += torch.cat([shares, shares.amax(0, keepdim=True)]) @ sample.weights[part]
            self._without_own_effect(logits[:, part], sample.labels[part])
        sums = ranks.sum(sums)
        self.doubt = 1 - sums[-1] / sums[:-1].sum()
        """The probability that the guide leaves, on average, to classes other than its choice."""
        self.shares = (sums[:-1] + 0.5) / (sums[:-1] + 0.5).sum()
        """Of the true classes, by the guide."""
        # A row's own effect does not cover its group's, which only the folds take out.
        logits[:, held] = unseen if guide.holds_out_every_row else (logits[:, held] + unseen) / 2

    def _without_own_effect(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.sub_((_pulls(self.guide, logits, labels) * self.effect).sum(0))

    def beliefs(self, offsets: Tensor, votes: Votes | None = None) -> Beliefs:
        """With the classes' `offsets` added to the logits, and the neighbours heard if given."""
        guide, data, sample = self.guide, self.data, self.guide.sample
        log_prior, classes = (guide.log_prior + offsets).log_softmax(0), len(offsets)

        def heard(logits: Tensor, rows: Tensor | slice) -> Tensor:
            if votes is None:
                return logits
            return _OWN_SAY * logits + _NEIGHBOURS_SAY * votes.logits(rows, log_prior)

        logits = heard(self.logits, slice(None) if sample.rows is None else sample.rows)
        scored = Scored(logits[None], log_prior, sample.labels, sample.weights, data.ranks)
        # What is left of a label in its scores would soften them, so they may only be sharpened.
        # The neighbours partly repeat what the guide says, so with them they may be softened too.
        fitted = calibrate(scored, True, [1.0], _ROUNDS, least=1.0 if votes is None else _OWN_SAY)

        log_right, lead, shortfall = logits.new_empty(3, len(data.labels))
        other = torch.empty_like(data.labels, dtype=torch.int32)
        counts = torch.zeros_like(fitted.smoothed)

        def record(rows: Tensor | slice, logits: Tensor, joint: Tensor) -> None:
            labels = data.labels[rows][None]
            others = joint.scatter(0, labels, 0.0)
            log_right[rows] = -(others.sum(0) / joint.gather(0, labels)[0]).log1p()
            other[rows] = others.max(0).indices.int()
            deficits = (logits - logits.gather(0, labels)).scatter_(0, labels, -torch.inf)
            lead[rows] = -deficits.amax(0)
            shortfall[rows] = deficits.div_(MARGIN).add_(1).clamp_min_(0).sum(0)

        if sample.rows is not None:
            noise = fitted.smoothed / fitted.smoothed.sum(1, keepdim=True)
            for part, scores in guide.view.sweep(self.model):
                labels = data.labels[part]
                scores = heard(self._without_own_effect(scores, labels), part)
                scores = scores.mul_(fitted.scales.item()).add_(log_prior[:, None])
                joint = softmax(scores).mul_(noise.index_select(1, labels))
                record(part, scores, joint)
                scatter_add(counts, labels, (joint / joint.sum(0)).T)
        for part in chunks(len(sample.labels), classes, 1 << 19):
            posterior = fitted.posterior[:, part]
            if sample.rows is None:
                scatter_add(counts, sample.labels[part], posterior.T)
            rows = part if sample.rows is None else sample.rows[part]
            record(rows, scored.logits(fitted.scales, part), posterior)
        return Beliefs(
            log_right=log_right,
            other=other,
            lead=lead,
            shortfall=shortfall,
            counts=data.ranks.sum(counts).T,
            shares=(self.shares.log() + offsets).softmax(0),
            sharpening=fitted.scales.item(),
        )


def _pulls(guide: Guide, logits: Tensor, labels: Tensor) -> Tensor:
    """(2, classes, rows): each row's pull on the softmax and on the discriminant."""
    prior = guide.log_prior[:, None]
    shares, believed = guide.beliefs(logits + prior, labels)
    # A row is a larger part of a small class's mean.
    on_means = believed / (len(prior) * prior.exp())
    return torch.stack([believed - shares, on_means - on_means.mean(0)])


def _own_effect(guide: Guide, seen: Tensor, unseen: Tensor, labels: Tensor) -> Tensor:
    """By least squares, allowing for the sharper scores of a fit on more rows."""
    gram = seen.new_zeros(4, 4, dtype=torch.float64)
    for part in chunks(len(labels), len(seen), 1 << 18):
        others = torch.stack([seen[:, part], seen[:, part] - unseen[:, part]])
        terms = torch.cat([_pulls(guide, seen[:, part], labels[part]), others]).flatten(1).double()
        gram += terms @ terms.T
    gram = guide.view.ranks.sum(gram)
    # No term can be negative, so each subset of them is tried.
    used = torch.cartesian_prod(*[torch.arange(2, device=gram.device)] * 3)
    ridge = torch.diag(1e-6 * gram.diagonal()[:3] + 1e-6)
    matrices = gram[:3, :3] * used[:, None] * used[..., None] + ridge
    fits = torch.linalg.solve_ex(matrices, (gram[:3, 3] * used)[..., None]).result[..., 0]
    explained = (fits @ gram[:3, 3]).masked_fill((fits < 0).any(1), -1)
    return fits[explained.argmax()[None], :2][0].to(seen)
