"""The probability that each label is right, by scores that have not seen that label.

A row moves its own scores by a multiple of its residual, the gradient of its log-likelihood. The
held-out rows have been scored both with and without their labels, so they measure that multiple,
and it is taken out for all rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks, scatter_add
from torchl01.noise.calibration import HeldOutScores, calibrate
from torchl01.noise.judgement import MAX_LOGITS, Judgement, judge_rows, noise_of
from torchl01.noise.label_model import LabelModel
from torchl01.noise.neighbour_votes import NeighbourVotes
from torchl01.noise.noise_test import USUAL_NOISE
from torchl01.noise.softmax import softmax

ROUNDS = 4
"""Of EM, from the count of disagreements. At convergence, people's errors near a boundary would all
be put down to overlapping classes, which no data can tell them from."""
_SHARE_OF_EACH = 0.65
"""The weight of the model's logits and of the neighbours' votes, which partly repeat each other. It
is not fitted, because held-out labels would favour whichever has learnt the errors."""

OnRows = Callable[[Tensor | slice, Tensor, Tensor], None]
"""Is given some rows, their (classes, rows) logits, and their P(true class, given label)."""


class OutOfSampleLogits:
    """The label model's logits with each row's own effect removed."""

    def __init__(self, label_model: LabelModel, data: TrainingSet) -> None:
        self.label_model, self.data = label_model, data
        sample, held, ranks = label_model.holdout.sample, label_model.holdout.rows, data.ranks
        model = label_model.coefficients.clone()
        model[:, -1] -= label_model.log_prior
        self.model = model - model.mean(0)
        self.logits = logits = sample.clipped.scores(self.model)
        """(classes, rows of the search's sample), less the log prior."""
        seen, unseen = logits[:, held], label_model.held_logits - label_model.held_logits.mean(0)
        self.effect = _own_effect(label_model, seen, unseen, sample.labels[held])[:, None, None]
        del seen

        # Each class's total probability; then that of each row's best, with and without its label.
        sums, prior = logits.new_zeros(len(logits) + 2), label_model.log_prior[:, None]
        for part in chunks(sample.labels, len(logits), 1 << 19):
            probabilities = softmax(logits[:, part] + prior)
            self._subtract_own_effect(logits[:, part], sample.labels[part])  # In `self.logits`.
            best = torch.stack([probabilities.amax(0), softmax(logits[:, part] + prior).amax(0)])
            sums += torch.cat([probabilities, best]) @ sample.weights[part]
        totals, best = ranks.sum(sums).split([len(logits), 2])
        self.own_error, unseen_error = (1 - best / totals.sum()).clamp_min(0)
        """The mean probability of the classes that the model does not pick, on its own rows."""
        # An SVM memorises its rows less than a discriminant does, so for a head it is a bit more.
        self.expected_error = self.own_error.lerp(unseen_error, 1 / 4)
        self.class_shares = (totals + 0.5) / (totals + 0.5).sum()
        """(classes,): the true classes' shares of the weight, before any correction."""
        # A row's own effect does not cover its group's, which only the folds take out.
        logits[:, held] = (logits[:, held] + unseen) / 2 if data.groups is None else unseen

    def _subtract_own_effect(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Subtract in place from (classes, rows) logits what each row's label added to them."""
        return logits.sub_((_residuals(self.label_model, logits, labels) * self.effect).sum(0))

    def judgement(
        self, offsets: Tensor, votes: NeighbourVotes | None = None, *, on_rows: OnRows | None = None
    ) -> Judgement:
        """Weigh the logits against the labels by Bayes' rule, through a noise matrix for both.

        `offsets` are added to the classes' logits, and so are the neighbours' `votes` if given.
        `on_rows` sees every row, and if it sees one twice the later figures hold.
        """
        label_model, data, sample = self.label_model, self.data, self.label_model.holdout.sample
        log_prior, classes = (label_model.log_prior + offsets).log_softmax(0), len(offsets)

        def with_votes(logits: Tensor, rows: Tensor | slice) -> Tensor:
            if votes is None:
                return logits
            return _SHARE_OF_EACH * (logits + votes.logits(rows, log_prior))

        logits = with_votes(self.logits, slice(None) if sample.rows is None else sample.rows)
        scored = HeldOutScores(
            scores=logits[None],
            log_prior=log_prior,
            labels=sample.labels,
            weights=sample.weights,
            ranks=data.ranks,
        )
        # What is left of a label in its scores would soften them, so they may only be sharpened.
        # The neighbours partly repeat what the model says, so with them they may be softened too.
        min_scale = 1.0 if votes is None else _SHARE_OF_EACH
        if label_model.noise_test.clustered:
            # The labels cannot tell how sharp the logits are, but the gaps between clusters can.
            mean, deviation = scored.lead_moments()
            min_scale = max(min_scale, min(mean / deviation**2, MAX_LOGITS / mean))
        start = [max(min_scale, 1.0)]
        fitted = calibrate(scored, noisy=True, start=start, rounds=ROUNDS, min_scale=min_scale)
        benefit, test = None, label_model.noise_test
        if not (test.proven or test.clustered):
            prob_correct = fitted.posterior.gather(0, sample.labels[None])[0]
            benefit = _benefit_of_the_doubt(prob_correct, scored)

        log_prob_correct, lead, hinge = logits.new_empty(3, len(data.labels))
        alternative = torch.empty_like(data.labels, dtype=torch.int32)
        counts = torch.zeros_like(fitted.smoothed)

        def record(rows: Tensor | slice, logits: Tensor, joint: Tensor, *, count: bool) -> None:
            """Fill in the outputs for some rows, from their P(true class, given label)."""
            labels = data.labels[rows]
            if benefit is not None:
                joint = joint.scatter(0, labels[None], joint.gather(0, labels[None]) * benefit)
            log_prob_correct[rows], alternative[rows], lead[rows], hinge[rows] = judge_rows(
                logits, joint, labels
            )
            if on_rows is not None:
                on_rows(rows, logits, joint)
            if count:
                scatter_add(counts, labels, (joint / joint.sum(0)).T)

        # Rows outside the search's sample get its noise matrix, and those in it their posterior.
        if sample.rows is not None:
            noise = fitted.noise
            for part, scores in label_model.clipped.sweep(self.model):
                labels = data.labels[part]
                scores = with_votes(self._subtract_own_effect(scores, labels), part)
                scores = scores.mul_(fitted.scales.item()).add_(log_prior[:, None])
                record(part, scores, softmax(scores).mul_(noise[:, labels]), count=True)
        for part in chunks(sample.labels, classes, 1 << 19):
            rows = part if sample.rows is None else sample.rows[part]
            scores = scored.logits(fitted.scales, part)
            record(rows, scores, fitted.posterior[:, part], count=sample.rows is None)
        return Judgement(
            log_prob_correct=log_prob_correct,
            alternative=alternative,
            lead=lead,
            hinge=hinge,
            noise=noise_of(data.ranks.sum(counts).T),
            class_shares=(self.class_shares.log() + offsets).softmax(0),
            expected_error=self.expected_error,
            noise_is_proven=test.proven,
            benefit_of_doubt=float(benefit.log()) if benefit is not None and test.likely else 0.0,
        )


def _benefit_of_the_doubt(prob_correct: Tensor, rows: HeldOutScores) -> Tensor:
    """Return the least factor on every label's odds that leaves only the usual noise.

    Weak features and clean labels look just like strong features and noisy ones. One factor for
    all rows takes the first view, and leaves their ranking as it is.
    """
    logs = torch.linspace(0, 16, 33, dtype=prob_correct.dtype, device=prob_correct.device)
    wrong = torch.sigmoid(-prob_correct.logit(eps=1e-6) - logs[:, None])
    rates = rows.ranks.sum(wrong @ rows.weights) / rows.ranks.sum(rows.weights.sum())
    # Interpolate the logarithm at which the falling rates cross the limit.
    passed = (rates[:-1] - USUAL_NOISE) / (rates[:-1] - rates[1:]).clamp_min(1e-30)
    return (passed.clamp(0, 1) @ logs.diff()).exp()


def _residuals(label_model: LabelModel, logits: Tensor, labels: Tensor) -> Tensor:
    """(2, classes, rows): each row's residual in the softmax and in the discriminant."""
    prior = label_model.log_prior[:, None]
    probabilities, posterior = label_model.probabilities(logits + prior, labels)
    # A row is a larger part of a small class's mean.
    on_means = posterior / (len(prior) * prior.exp())
    return torch.stack([posterior - probabilities, on_means - on_means.mean(0)])


def _own_effect(label_model: LabelModel, seen: Tensor, unseen: Tensor, labels: Tensor) -> Tensor:
    """Return the (2,) multiples of `_residuals` by which a row moves its own scores.

    They are fitted by least squares on the held-out rows, allowing for the sharper scores of a fit
    on more rows.
    """
    gram = seen.new_zeros(4, 4, dtype=torch.float64)
    for part in chunks(labels, len(seen), 1 << 18):
        others = torch.stack([seen[:, part], seen[:, part] - unseen[:, part]])
        terms = (
            torch.cat([_residuals(label_model, seen[:, part], labels[part]), others])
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
