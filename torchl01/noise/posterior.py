"""The probability that each label is right, by scores that have not seen that label.

A row moves its own scores by a multiple of its pull on the fit, which is its gradient. The held-out
rows have been scored both with and without their labels, so they measure that multiple, and it is
taken out for all rows.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks, scatter_add
from torchl01.noise.calibration import HeldOutScores, calibrate
from torchl01.noise.label_model import LabelModel
from torchl01.noise.softmax import softmax


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """What the label model infers about the labels of this rank's rows."""

    log_prob_correct: Tensor
    """(rows,): the log of the probability that the label is right."""
    alternative: Tensor
    """(rows,): the likeliest true class other than the label."""
    lead: Tensor
    """(rows,): the label's logit less the best other. If negative, the row is a suspect."""
    hinge: Tensor
    """(rows,): the hinge loss of the label's leads, in margins and summed over its rivals."""
    counts: Tensor
    """(true, given): the expected number of rows, over all ranks."""
    class_prior: Tensor
    """(classes,): the true classes' shares of the rows' weight."""
    sharpening: float
    """The logits behind this posterior are this multiple of the label model's."""

    def trusting(self, checked: Tensor | None) -> "Posterior":
        """Return the posterior in which the labels in a mask are right, and so no suspects."""
        if checked is None:
            return self
        return replace(
            self,
            log_prob_correct=self.log_prob_correct.masked_fill(checked, 0),
            lead=self.lead.clamp_min(0).where(checked, self.lead),
        )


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
        voters = self.neighbours[rows].T
        correct, voting = self.prob_correct[voters].to(log_prior), voters >= 0
        tally = log_prior.exp()[:, None].repeat(1, voters.shape[1])
        tally.scatter_add_(0, self.labels[voters], correct * voting)
        tally.scatter_add_(0, self.alternative[voters], (1 - correct) * voting)
        return tally.log_().sub_(log_prior[:, None])


class OutOfSampleLogits:
    """The label model's logits with each row's own effect removed."""

    def __init__(self, label_model: LabelModel, data: TrainingSet) -> None:
        self.label_model, self.data = label_model, data
        sample, held, ranks = label_model.sample, label_model.held_rows, data.ranks
        model = label_model.coefficients.clone()
        model[:, -1] -= label_model.log_prior
        self.model = model - model.mean(0)
        self.logits = logits = sample.clipped.scores(self.model)
        """(classes, rows of the search's sample), less the log prior."""
        seen, unseen = logits[:, held], label_model.held_logits - label_model.held_logits.mean(0)
        self.effect = _own_effect(label_model, seen, unseen, sample.labels[held])[:, None, None]
        del seen

        # Each class's total probability, and last the total of each row's highest.
        sums = logits.new_zeros(len(logits) + 1)
        for part in chunks(len(sample.labels), len(logits), 1 << 19):
            probabilities = softmax(logits[:, part] + label_model.log_prior[:, None])
            sums += (
                torch.cat([probabilities, probabilities.amax(0, keepdim=True)])
                @ sample.weights[part]
            )
            self._subtract_own_effect(logits[:, part], sample.labels[part])  # In `self.logits`.
        sums = ranks.sum(sums)
        self.expected_error = 1 - sums[-1] / sums[:-1].sum()
        """The model's expected error: the mean probability of the classes that it does not pick."""
        self.class_prior = (sums[:-1] + 0.5) / (sums[:-1] + 0.5).sum()
        """(classes,): the true classes' shares of the weight, before any correction."""
        # A row's own effect does not cover its group's, which only the folds take out.
        logits[:, held] = (
            unseen if label_model.holds_out_every_row else (logits[:, held] + unseen) / 2
        )

    def _subtract_own_effect(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Subtract in place from (classes, rows) logits what each row's label added to them."""
        return logits.sub_((_pulls(self.label_model, logits, labels) * self.effect).sum(0))

    def posterior(self, offsets: Tensor, votes: NeighbourVotes | None = None) -> Posterior:
        """Weigh the logits against the labels by Bayes' rule, through a noise matrix fitted to
        both.

        `offsets` are added to the classes' logits, and so are the neighbours' `votes` if given.
        """
        label_model, data, sample = self.label_model, self.data, self.label_model.sample
        settings = label_model.settings.posterior
        log_prior, classes = (label_model.log_prior + offsets).log_softmax(0), len(offsets)

        def with_votes(logits: Tensor, rows: Tensor | slice) -> Tensor:
            if votes is None:
                return logits
            voted = votes.logits(rows, log_prior)
            return settings.model_weight * logits + settings.neighbour_weight * voted

        logits = with_votes(self.logits, slice(None) if sample.rows is None else sample.rows)
        # A review removes the plainest errors, so the labels that it leaves understate the noise.
        noisy_labels = sample.labels
        if (earlier := data.earlier_labels) is not None:
            noisy_labels = earlier if sample.rows is None else earlier[sample.rows]
        scored = HeldOutScores(
            scores=logits[None],
            log_prior=log_prior,
            labels=noisy_labels,
            weights=sample.weights,
            ranks=data.ranks,
        )
        # What is left of a label in its scores would soften them, so they may only be sharpened.
        # The neighbours partly repeat what the model says, so with them they may be softened too.
        fitted = calibrate(
            scored,
            noisy=True,
            start=[1.0],
            settings=label_model.settings.calibration,
            rounds=settings.rounds,
            min_scale=1.0 if votes is None else settings.model_weight,
        )

        log_prob_correct, lead, hinge = logits.new_empty(3, len(data.labels))
        alternative = torch.empty_like(data.labels, dtype=torch.int32)
        counts = torch.zeros_like(fitted.smoothed)

        def record(rows: Tensor | slice, logits: Tensor, joint: Tensor) -> None:
            """Fill in the outputs for some rows, from their P(true class, given label)."""
            log_prob_correct[rows], alternative[rows], lead[rows], hinge[rows] = judge_rows(
                logits, joint, data.labels[rows], settings.margin_logits
            )

        # Rows outside the search's sample get its noise matrix, and those in it their posterior.
        if sample.rows is not None:
            noise = fitted.smoothed / fitted.smoothed.sum(1, keepdim=True)
            for part, scores in label_model.clipped.sweep(self.model):
                labels = data.labels[part]
                scores = with_votes(self._subtract_own_effect(scores, labels), part)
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
        return Posterior(
            log_prob_correct=log_prob_correct,
            alternative=alternative,
            lead=lead,
            hinge=hinge,
            counts=data.ranks.sum(counts).T,
            class_prior=(self.class_prior.log() + offsets).softmax(0),
            sharpening=fitted.scales.item(),
        )


def judge_rows(
    logits: Tensor, joint: Tensor, labels: Tensor, margin_logits: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the first four fields of a `Posterior` for some rows.

    `logits` and `joint`, which is P(true class, given label), are (classes, rows).
    """
    labels = labels[None]
    others = joint.scatter(0, labels, 0.0)
    log_prob_correct = -(others.sum(0) / joint.gather(0, labels)[0]).log1p()
    deficits = (logits - logits.gather(0, labels)).scatter_(0, labels, -torch.inf)
    lead = -deficits.amax(0)
    hinge = deficits.div_(margin_logits).add_(1).clamp_min_(0).sum(0)
    return log_prob_correct, others.max(0).indices.int(), lead, hinge


def _pulls(label_model: LabelModel, logits: Tensor, labels: Tensor) -> Tensor:
    """(2, classes, rows): each row's pull on the softmax and on the discriminant."""
    prior = label_model.log_prior[:, None]
    probabilities, posterior = label_model.probabilities(logits + prior, labels)
    # A row is a larger part of a small class's mean.
    on_means = posterior / (len(prior) * prior.exp())
    return torch.stack([posterior - probabilities, on_means - on_means.mean(0)])


def _own_effect(label_model: LabelModel, seen: Tensor, unseen: Tensor, labels: Tensor) -> Tensor:
    """Return the (2,) multiples of `_pulls` by which a row moves its own scores.

    They are fitted by least squares on the held-out rows, allowing for the sharper scores of a fit
    on more rows.
    """
    gram = seen.new_zeros(4, 4, dtype=torch.float64)
    for part in chunks(len(labels), len(seen), 1 << 18):
        others = torch.stack([seen[:, part], seen[:, part] - unseen[:, part]])
        terms = (
            torch.cat([_pulls(label_model, seen[:, part], labels[part]), others])
            .flatten(1)
            .double()
        )
        gram += terms @ terms.T
    gram = label_model.clipped.ranks.sum(gram)
    # Non-negative least squares in three unknowns, by trying all eight supports.
    used = torch.cartesian_prod(*[torch.arange(2, device=gram.device)] * 3)
    ridge = torch.diag(1e-6 * gram.diagonal()[:3] + 1e-6)
    matrices = gram[:3, :3] * used[:, None] * used[..., None] + ridge
    fits = torch.linalg.solve_ex(matrices, (gram[:3, 3] * used)[..., None]).result[..., 0]
    explained = (fits @ gram[:3, 3]).masked_fill((fits < 0).any(1), -1)
    return fits[explained.argmax()[None], :2][0].to(seen)
