"""From a training set to a `Judgement` of its labels. Copies, groups and checks enter here.

So does a training run's evidence, which `evidence.py` can also turn into a judgement by itself.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.data.scaling import ScaledRows
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.moments import FAR
from torchl01.noise.copies import find_copies, may_have_many_copies
from torchl01.noise.distinct import distinct_rows
from torchl01.noise.evidence import RunEvidence
from torchl01.noise.features import clip_rows, clipped_features
from torchl01.noise.judgement import Judgement
from torchl01.noise.label_model import fit_label_model
from torchl01.noise.posterior import OutOfSampleLogits
from torchl01.noise.skew import SkewCorrection, foreign_shares, skew_correction
from torchl01.noise.votes import votes_of_all_rows
from torchl01.solver.problems import FeatureMap

FOLDS = 3
_SAFE_ROWS_PER_WEIGHT = 100
"""With more, a linear model cannot memorise a row, however often it is repeated."""


class Judge:
    """Sets copies aside, fits the label model on the other rows, and applies it to every label.

    Args:
        feature_map: The space in which the label model is linear.
        data: The rows, with any groups and checks.
        evidence: What a training run knows of them.
        Cs, folds: As in `L01SVMHeadCV`.
        thorough: For an audit: find even a single copy, and let each row's neighbours vote.
    """

    def __init__(
        self,
        feature_map: FeatureMap,
        data: TrainingSet,
        *,
        evidence: RunEvidence | None = None,
        Cs: Sequence[float] | None = None,
        folds: int = FOLDS,
        thorough: bool = False,
    ) -> None:
        self.data, self.evidence, self.thorough = data, evidence, thorough
        self.linear = feature_map.kernel is None
        self.clipped = clipped = clipped_features(feature_map, data)
        """All rows, copies included, as the label model sees them."""
        self.copies = self._find_copies()
        self.distinct = distinct = distinct_rows(data, self.copies)
        if distinct.rows is not None:
            clipped = clipped.subset(distinct.rows, distinct.data.x if self.linear else None)
        self.model = fit_label_model(clipped, distinct.data, Cs=Cs, folds=folds)
        self.logits = OutOfSampleLogits(self.model, distinct.data)
        self.uncorrected = SkewCorrection(offsets=torch.zeros_like(self.logits.class_shares))

    def skew(self) -> SkewCorrection:
        """Return the correction for labels that favour some classes, as far as they show it."""
        # With class weights the user has decided the shares, and two classes show no sign of skew.
        if self.data.class_weighted or len(self.data.present) == 2:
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
        offsets, distinct = (correction or self.skew()).offsets, self.distinct
        judgement = self.logits.judgement(offsets)
        if self.thorough and (
            votes := votes_of_all_rows(self.model.clipped, distinct.data, judgement)
        ):
            judgement = self.logits.judgement(offsets, votes)

        copies = self.copies
        if copies is not None:
            alone = torch.bincount(copies)[copies] == 1
            copies = copies.masked_fill(alone, -1)[self.data.ranks.own_rows(len(self.data.labels))]
        judgement = replace(
            judgement,
            log_prob_correct=distinct.spread(judgement.log_prob_correct),
            alternative=distinct.spread(judgement.alternative),
            lead=distinct.spread(judgement.lead),
            hinge=distinct.spread(judgement.hinge),
            copies=copies,
            fractions=distinct.fractions,
        ).trusting(self.data.checked)
        return judgement if self.evidence is None else self.evidence.judgement(self.data, judgement)

    def outliers(self) -> Tensor | None:
        """Mark the rows that lie far out, and far beyond their class; None if no row is far.

        Such a row's constraint is a wall: it alone could fix the sign of a weight. A class that
        lies far out as a whole has none.
        """
        shrink, lengths = self.clipped.shrink, self.clipped.lengths
        if shrink is None or lengths is None:
            return None
        far = shrink < 1
        sums = torch.stack([torch.ones_like(lengths), far, far * lengths.clamp_min(1).log()], 1)
        rows, far_rows, logs = self.data.sum_by_class(sums).T
        usual = torch.where(2 * far_rows > rows, (logs / far_rows.clamp_min(1)).exp(), 0)
        return far & (lengths > FAR * usual[self.data.labels])

    def _find_copies(self) -> Tensor | None:
        """Search the given columns, also under a kernel; but for a fit only if it could matter."""
        data, columns, classes = self.data, self.clipped, len(self.data.present)
        if not self.linear:
            columns = clip_rows(ScaledRows(data.x, data.ranks), data.labels, classes)
        if not self.thorough:
            rows = data.ranks.count(len(data.labels), data.labels.device)
            safe = self.linear and rows > _SAFE_ROWS_PER_WEIGHT * (classes - 1) * columns.size
            if (safe and rows > 2000) or not may_have_many_copies(columns):
                return None
        return find_copies(columns, data.labels)
