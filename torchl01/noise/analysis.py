"""From a training set to the probability that each of its labels is right."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.scaling import ScaledRows
from torchl01.data.training_set import TrainingSet
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.copies import find_copies, has_many_copies
from torchl01.noise.distinct import DistinctRows, distinct_rows
from torchl01.noise.evidence import RunEvidence, opinion_of
from torchl01.noise.features import clip_rows, clipped_features
from torchl01.noise.label_model import LabelModel
from torchl01.noise.neighbours import nearest, sketch
from torchl01.noise.posterior import NeighbourVotes, OutOfSampleLogits, Posterior
from torchl01.noise.quality import LabelQuality, label_quality_of
from torchl01.noise.search import fit_label_model
from torchl01.noise.settings import NoiseSettings, SearchPlan
from torchl01.noise.skew import SkewCorrection, skew_correction
from torchl01.solver.problem import FeatureMap


@dataclass(frozen=True, kw_only=True)
class LabelAnalysis:
    """A label model that was fitted on the distinct rows, and its posterior for all rows."""

    data: TrainingSet
    clipped: ClippedRows
    """All rows, copies included, as the label model sees them."""
    copies: Tensor | None
    """What `find_copies` gave."""
    distinct: DistinctRows
    logits: OutOfSampleLogits
    correction: SkewCorrection
    posterior: Posterior
    evidence: RunEvidence | None = None
    """If the features come from training on these labels. The posterior then includes it."""

    @property
    def corrected_model(self) -> LabelModel:
        """The model for all rows, with the correction for skew in its intercepts."""
        label_model = self.logits.label_model
        coefficients = label_model.coefficients.clone()
        coefficients[:, -1] += self.correction.offsets - self.correction.offsets.mean()
        return replace(label_model, clipped=self.clipped, coefficients=coefficients)

    def quality(self, *, with_opinion: bool = False) -> LabelQuality:
        """Return the part that a head or an audit keeps, in the user's rows and classes."""
        quality = label_quality_of(
            self.posterior, self.data, self.logits.expected_error, self.copies
        )
        if not with_opinion:
            return quality
        settings = self.logits.label_model.settings.evidence
        return replace(quality, opinion=opinion_of(self.posterior, self.data, settings))

    def with_evidence(self, evidence: RunEvidence | None) -> "LabelAnalysis":
        """Return the analysis with the label model as one of a training run's judges."""
        if evidence is None:
            return self
        return replace(
            self, evidence=evidence, posterior=evidence.posterior(self.data, self.posterior)
        )

    def corrected(self, correction: SkewCorrection) -> "LabelAnalysis":
        """Return the analysis under another correction of the classes' shares."""
        posterior = _for_all_rows(self.logits.posterior(correction.offsets), self.distinct)
        posterior = posterior.trusting(self.data.checked)
        return replace(self, correction=correction, posterior=posterior).with_evidence(
            self.evidence
        )

    def with_cost_factor(self, cost_factor: float) -> "LabelAnalysis":
        """Return the analysis with another factor on C."""
        return replace(self, correction=self.correction._replace(cost_factor=cost_factor))


def analyse_labels(
    feature_map: FeatureMap,
    data: TrainingSet,
    *,
    plan: SearchPlan = SearchPlan(),
    settings: NoiseSettings = NoiseSettings(),
    thorough: bool = False,
) -> LabelAnalysis:
    """Set copies aside, fit the label model, correct it for skew, and apply it to each label.

    `thorough` is for an audit. It finds even a single copy, and lets each row's neighbours vote.
    """
    linear = feature_map.kernel is None
    clipped = clipped_features(feature_map, data, plan.landmarks_per_column, settings.nystrom)

    # Copies are sought among the given columns, also under a kernel.
    columns = (
        clipped
        if linear
        else clip_rows(ScaledRows(data.x, data.ranks), data.labels, len(data.present))
    )
    copies = None
    if thorough or _copies_could_matter(columns, data, linear, settings):
        copies = find_copies(columns, data.labels, settings)
    distinct = distinct_rows(data, copies)
    distinct_clipped = clipped
    if distinct.rows is not None:
        distinct_clipped = clipped.subset(distinct.rows, distinct.data.x if linear else None)

    label_model = fit_label_model(distinct_clipped, distinct.data, plan, settings)
    logits = OutOfSampleLogits(label_model, distinct.data)

    correction = SkewCorrection(offsets=torch.zeros_like(logits.class_prior))
    if not data.class_weighted:  # Otherwise the user has decided the shares.
        correction = skew_correction(
            inferred=logits.class_prior.cpu(),
            labelled=label_model.log_prior.exp().cpu(),
            foreign=label_model.foreign_shares,
            expected_error=float(logits.expected_error),
            noisy=label_model.noise is not None,
            settings=settings.skew,
        )
        correction = correction._replace(offsets=correction.offsets.to(logits.class_prior))

    posterior = logits.posterior(correction.offsets)
    if thorough and (votes := _votes(distinct_clipped, distinct.data, posterior, settings)):
        posterior = logits.posterior(correction.offsets, votes)
    return LabelAnalysis(
        data=data,
        clipped=clipped,
        copies=copies,
        distinct=distinct,
        logits=logits,
        correction=correction,
        posterior=_for_all_rows(posterior, distinct).trusting(data.checked),
    )


def _copies_could_matter(
    clipped: ClippedRows, data: TrainingSet, linear: bool, settings: NoiseSettings
) -> bool:
    """Whether a fit should pay for a search for copies."""
    rows = data.ranks.count(len(data.labels), data.labels.device)
    if rows <= settings.copies.always_search_rows:
        return True
    parameters = (len(data.present) - 1) * clipped.size
    if linear and rows > settings.copies.safe_rows_per_weight * parameters:
        return False
    return has_many_copies(clipped, settings)


def _votes(
    clipped: ClippedRows, data: TrainingSet, posterior: Posterior, settings: NoiseSettings
) -> NeighbourVotes | None:
    """Find each row's voters, in one process; or None if the classes are too small for any."""
    rows_per_voter = settings.posterior.class_rows_per_voter * len(data.present)
    count = min(settings.posterior.voters, len(data.labels) // rows_per_voter)
    if count < 2:
        return None
    points = sketch(clipped, whiten=False, settings=settings.neighbours)
    neighbours = nearest(points, count, settings.neighbours).rows
    if data.groups is not None:
        # A row's own group would vote for its label, so those neighbours abstain.
        same_group = data.groups[neighbours] == data.groups[:, None]
        neighbours = neighbours.masked_fill(same_group, -1)
    return NeighbourVotes(
        neighbours=neighbours,
        labels=data.labels,
        alternative=posterior.alternative.long(),
        prob_correct=posterior.trusting(data.checked).log_prob_correct.exp(),
    )


def _for_all_rows(posterior: Posterior, distinct: DistinctRows) -> Posterior:
    """Give each copy the values of the row that stood for it."""
    if distinct.source is None:
        return posterior
    return replace(
        posterior,
        log_prob_correct=distinct.spread(posterior.log_prob_correct),
        alternative=distinct.spread(posterior.alternative),
        lead=distinct.spread(posterior.lead),
        hinge=distinct.spread(posterior.hinge),
    )
