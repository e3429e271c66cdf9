"""From a training set to a `Judgement` of its labels. Copies, groups and checks enter here.

So does a training run's evidence, which `evidence.py` can also turn into a judgement by itself.
Where more is known than one label a row, `inference.py` adds the other terms to a judge's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.noise.distinct import distinct_rows
from torchl01.noise.evidence import RunEvidence
from torchl01.noise.judgement import Judgement
from torchl01.noise.label_model import fit_label_model
from torchl01.noise.neighbour_votes import votes_of_all_rows
from torchl01.noise.posterior import OnRows, OutOfSampleLogits
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.noise.skew import SkewCorrection, foreign_shares, skew_correction

FOLDS = 3


class Judge:
    """Sets copies aside, fits the label model on the other rows, and applies it to every label.

    Args:
        seen: The rows in the space in which the label model is linear.
        data: The same rows, with their labels and any groups and checks.
        evidence: What a training run knows of them.
        Cs, folds: As in `L01SVMHeadCV`.
        thorough: For an audit: let each row's neighbours vote.
    """

    def __init__(
        self,
        seen: PreparedRows,
        data: TrainingSet,
        *,
        evidence: RunEvidence | None = None,
        Cs: Sequence[float] | None = None,
        folds: int = FOLDS,
        thorough: bool = False,
    ) -> None:
        self.seen, self.data, self.evidence, self.thorough = seen, data, evidence, thorough
        self.distinct = distinct = distinct_rows(data, seen.copies)
        if distinct.rows is not None:
            seen = seen.subset(distinct.rows, distinct.data)
        self.model = fit_label_model(seen.clipped, distinct.data, Cs=Cs, folds=folds)
        self.logits = OutOfSampleLogits(self.model, distinct.data)
        self.uncorrected = SkewCorrection(offsets=torch.zeros_like(self.logits.class_shares))

    def skew(self) -> SkewCorrection:
        """Return the correction for labels that favour some classes, as far as they show it."""
        # With class weights the user has decided the shares, and two classes show no sign of skew.
        if self.data.class_weights is not None or len(self.data.present) == 2:
            return self.uncorrected
        correction = skew_correction(
            inferred=self.logits.class_shares.cpu(),
            labelled=self.model.log_prior.exp().cpu(),
            foreign=foreign_shares(self.model.holdout),
            expected_error=float(self.logits.own_error),
            noisy=self.model.noise is not None,
        )
        return correction._replace(offsets=correction.offsets.to(self.logits.class_shares))

    def judgement(self, correction: SkewCorrection | None = None) -> Judgement:
        """Judge every label, under the judge's own correction for skew unless given another."""
        judgement = self._of_all_rows(self._of_distinct_rows(correction or self.skew()))
        return judgement if self.evidence is None else self.evidence.judgement(self.data, judgement)

    def by_class(self) -> tuple[Judgement, Tensor, Tensor]:
        """Return the judgement, and what it rests on for every class.

        That is the (classes, rows) log-probabilities without the labels, and probabilities with.
        """
        labels = self.distinct.data.labels
        before, after = self.model.log_prior.new_empty(2, len(self.data.present), len(labels))

        def keep(rows: Tensor | slice, logits: Tensor, joint: Tensor) -> None:
            before[:, rows], after[:, rows] = logits.log_softmax(0), joint

        judgement = self._of_distinct_rows(self.skew(), keep)
        benefit = math.exp(judgement.benefit_of_doubt)
        after.scatter_(0, labels[None], after.gather(0, labels[None]) / benefit)
        before, after = (
            self.distinct.to_all_rows(each.T).T for each in (before, after / after.sum(0))
        )
        return self._of_all_rows(judgement), before, after

    def _of_distinct_rows(
        self, correction: SkewCorrection, on_rows: OnRows | None = None
    ) -> Judgement:
        judgement = self.logits.judgement(correction.offsets, on_rows=on_rows)
        if self.thorough and (
            votes := votes_of_all_rows(self.model.clipped, self.distinct.data, judgement)
        ):
            return self.logits.judgement(correction.offsets, votes, on_rows=on_rows)
        return judgement

    def _of_all_rows(self, judgement: Judgement) -> Judgement:
        """Give each copy the verdict on the row that stands for it."""
        distinct = self.distinct
        return replace(
            judgement,
            log_prob_correct=distinct.to_all_rows(judgement.log_prob_correct),
            alternative=distinct.to_all_rows(judgement.alternative),
            lead=distinct.to_all_rows(judgement.lead),
            hinge=distinct.to_all_rows(judgement.hinge),
            copies=self.seen.first_copies(),
            fractions=distinct.fractions,
        ).trusting(self.data.checked)
