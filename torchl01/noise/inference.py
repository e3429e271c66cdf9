"""Each row's true class, where more is known than one label for each.

    P(class k) ∝ P(k | the features, out of sample) · Π P(each answer | k, who gave it)

Checked rows then correct that, and are themselves certain. An unlabelled row has no answers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchl01.data.fingerprint import first_of_equals
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import scatter_sum
from torchl01.noise.annotators import answered_rows, weigh_answers
from torchl01.noise.checked_rows import Beliefs, corrected_by_checks, representative_checks
from torchl01.noise.distinct import distinct_rows
from torchl01.noise.holdout import MIN_CLASS_ROWS
from torchl01.noise.judge import FOLDS, Judge
from torchl01.noise.judgement import Judgement, judge_rows, noise_of
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.noise.softmax import class_posterior, softmax
from torchl01.noise.weighted_rows import capped_weights

_FEW_ROWS_COST = 4.0
"""The label model's C where few rows have a label. A search on those would often go far astray, and
every other row would then be labelled by its choice."""


@dataclass(frozen=True, kw_only=True)
class Inference:
    """What is believed of every row, and the judge of the labellers' labels that it began with."""

    judge: Judge
    seen: PreparedRows
    data: TrainingSet
    """The rows, with the labels that they came with."""
    beliefs: Beliefs
    """Its probabilities hold the checks too."""
    share_factors: Tensor
    """(classes,): the judge's correction of the classes' shares, where labellers favour some."""

    @property
    def probabilities(self) -> Tensor:
        """(classes, rows), by everything that is known."""
        return self.beliefs.probabilities

    def relabelled(self) -> TrainingSet:
        """Return the rows, each with its likeliest class."""
        return self.data.relabelled(_with_every_class(self.probabilities.argmax(0), self.data))

    def judgement_as_given(self) -> Judgement:
        """Judge the labels that the rows came with. An unlabelled row has its likeliest class."""
        labels = self.probabilities.argmax(0).where(self.data.unlabelled, self.data.labels)
        return self.judgement(replace(self.data, labels=labels))

    def judgement(self, data: TrainingSet) -> Judgement:
        """Judge some labels of the same rows."""
        ranks, labels, (logits, probabilities, settled) = data.ranks, data.labels, self.beliefs
        log_prob_correct, alternative, lead, hinge = judge_rows(logits, probabilities, labels)
        own, other = probabilities.gather(0, torch.stack([labels, alternative.long()])).log()
        fractions = distinct_rows(data, self.seen.copies).fractions
        weights = _weights(data, fractions).to(own)
        totals = ranks.sum(probabilities @ weights)
        # The judge's shares, and its view of which rows are hard, have learnt the labellers'
        # errors. So they count only as far as checked rows have not settled the matter.
        shares = (totals + 0.5) * self.share_factors ** (1 - settled)
        usual_hinge = (ranks.sum(hinge.sqrt() @ weights) / totals.sum()).square()
        hits = probabilities.gather(0, logits.argmax(0)[None])[0]
        said = probabilities * ~data.unlabelled
        # A row is also a suspect if its features support a label that the answers do not.
        return Judgement(
            log_prob_correct=log_prob_correct,
            alternative=alternative,
            lead=lead.minimum(own - other).where(~data.unlabelled, lead.abs()),
            hinge=hinge.lerp(usual_hinge, settled.max()),
            noise=noise_of(data.sum_by_class(said.T).T),
            class_shares=shares / shares.sum(),
            expected_error=1 - ranks.sum(hits @ weights) / totals.sum(),
            noise_is_proven=False,
            copies=self.seen.first_copies(),
            fractions=fractions,
        ).trusting(data.checked)


def infer_classes(
    seen: PreparedRows,
    data: TrainingSet,
    *,
    Cs: Sequence[float] | None = None,
    folds: int = FOLDS,
    thorough: bool = False,
) -> Inference:
    """Judge the labels as the labellers gave them, and then add the other terms.

    The keywords are those of a `Judge`.
    """
    assert data.earlier_labels is not None
    said = _with_every_class(data.earlier_labels, data)
    sizes = data.ranks.sum(scatter_sum(said.clamp_min(0), (said >= 0).long(), len(data.present)))
    if Cs is None and sizes.sum() < 2 * MIN_CLASS_ROWS * len(sizes):
        Cs = [_FEW_ROWS_COST]
    judge, beliefs, share_factors = _judged(said, seen, data, Cs=Cs, folds=folds, thorough=thorough)
    if data.answers is not None:
        found = weigh_answers(
            data, beliefs.logits + share_factors.log()[:, None], beliefs.probabilities
        )
        beliefs = beliefs._replace(probabilities=found)

    checks = representative_checks(beliefs.logits, data, seen.clipped.size)
    if seen.copies is not None:  # A copy would give a row's class away when that is left out.
        sets = seen.copies.where(data.ranks.concatenate(checks.byte()).bool(), -1)
        is_first = first_of_equals(sets) == torch.arange(len(sets), device=sets.device)
        checks = checks & is_first[data.ranks.own_rows(len(checks))]
    beliefs = corrected_by_checks(beliefs, seen.clipped, data, checks)

    too_few = (said >= 0) & ~data.unlabelled & (sizes[said] < MIN_CLASS_ROWS) & ~answered_rows(data)
    probabilities = data.certain_where(data.checked_rows | too_few, beliefs.probabilities)
    return Inference(
        judge=judge,
        seen=seen,
        data=data,
        beliefs=beliefs._replace(probabilities=probabilities),
        share_factors=share_factors,
    )


def _judged(
    labels: Tensor, seen: PreparedRows, data: TrainingSet, **options: Any
) -> tuple[Judge, Beliefs, Tensor]:
    """Fit a `Judge` with these options on the rows whose label is not -1.

    Return it, its beliefs of all rows, and `Inference.share_factors`.
    """
    assert data.earlier_labels is not None
    rows, is_partial = (labels >= 0).nonzero()[:, 0], bool(data.ranks.sum((labels < 0).sum()))
    labelled = data.relabelled(labels.where(labels >= 0, data.labels))
    labelled = replace(labelled, checked=None, earlier_labels=None, answers=None)
    if is_partial:
        labelled = labelled.subset(rows)
    judge = Judge(seen.subset(rows, labelled) if is_partial else seen, labelled, **options)
    judgement, logits, probabilities = judge.by_class()
    totals = data.ranks.sum(probabilities @ _weights(labelled, judgement.fractions).to(logits))
    share_factors = judgement.class_shares * totals.sum() / (totals + 0.5)
    # A row that stands in for a new class must still show what the labeller made of it.
    said, own = data.earlier_labels[rows], labelled.labels
    as_said = class_posterior(softmax(logits), judgement.noise.clamp_min(1e-4), said.clamp_min(0))
    probabilities = probabilities.where(said == own, as_said.where(said >= 0, softmax(logits)))
    unsettled = torch.zeros_like(share_factors)
    if not is_partial:
        return judge, Beliefs(logits, probabilities, unsettled), share_factors

    scores = seen.clipped.scores(judge.model.coefficients).add_(judge.skew().offsets[:, None])
    beliefs = Beliefs(scores.log_softmax(0), softmax(scores), unsettled)
    beliefs.logits[:, rows], beliefs.probabilities[:, rows] = logits, probabilities
    return judge, beliefs, share_factors


def _weights(data: TrainingSet, fractions: Tensor | None) -> Tensor:
    """Return the rows' weights as evidence, with a mean of about 1."""
    weights = capped_weights(data) / data.mean_weight
    return weights if fractions is None else weights * fractions


def _with_every_class(labels: Tensor, data: TrainingSet) -> Tensor:
    """Give a class that these labels lack the rows that came with it. A label of -1 is none."""
    while True:
        sizes = torch.bincount(labels + 1, minlength=len(data.present) + 1)[1:]
        if (sizes := data.ranks.sum(sizes)).all():
            return labels
        labels = data.labels.where((sizes[data.labels] == 0) & ~data.unlabelled, labels)
