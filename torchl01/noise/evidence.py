"""What a training run knows of each label, and how that joins the label model's view.

A backbone learns its wrong labels, and then held-out rows no longer show them. So there are up to
four opinions: the label model's before training, that of the loss's layer at earlier fits, that
layer's now, and the label model's now. They are averaged, each by its skill.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks, project, scatter_add, scatter_sum
from torchl01.noise.calibration import HeldOutScores, calibrate
from torchl01.noise.judgement import MAX_LOGITS, Judgement, judge_rows, noise_of
from torchl01.noise.posterior import ROUNDS
from torchl01.noise.search import USUAL_LOGIT_SCALE
from torchl01.noise.softmax import softmax

OPINION_SIZE = 4
"""An opinion of a row is its skill times: the log-odds that its label is right, its lead, its
hinge, and 1. So opinions are averaged by adding them, and dividing by the last entry."""
_CALIBRATION_ROWS = 10_000
"""More would not change the layer's temperature or its noise matrix."""


def skill_of(judgement: Judgement, data: TrainingSet) -> Tensor:
    """Return how far above chance a model predicts the labels, from 0 to 1: Cohen's kappa."""
    hits = torch.stack([torch.ones_like(judgement.lead), judgement.lead > 0], 1).double()
    sizes, agreeing = data.sum_by_class(hits).T
    chance = (sizes / sizes.sum()).square().sum()
    return ((agreeing.sum() / sizes.sum() - chance) / (1 - chance)).clamp_min(0).float()


def opinion_of(judgement: Judgement, data: TrainingSet) -> Tensor:
    """Return a judgement as (rows, OPINION_SIZE) opinions."""
    logits = torch.stack([judgement.log_odds, judgement.lead], 1).float()
    bounded = MAX_LOGITS * (logits / MAX_LOGITS).tanh()
    entries = torch.cat([bounded, judgement.hinge.float()[:, None]], 1)
    return skill_of(judgement, data).clamp_min(1e-6) * nn.functional.pad(entries, (0, 1), value=1.0)


@dataclass(frozen=True, kw_only=True)
class RunEvidence:
    """The run's view of the rows of one training set."""

    layer: Judgement
    remembered: Tensor
    """The sum of the earlier opinions: 0 for a row that they did not see."""

    def judgement(self, data: TrainingSet, own: Judgement | None = None) -> Judgement:
        """Average the opinions, among them the label model's `own` if it is given."""
        total = opinion_of(self.layer, data) + self.remembered
        if own is not None:
            total += opinion_of(own, data)
        log_odds, lead, hinge = (total[:, :-1] / total[:, -1:]).T
        latest = own or self.layer
        # A wrong label counts for the likeliest other class.
        prob_correct, classes = log_odds.sigmoid(), len(data.present)
        true_classes = torch.stack([data.labels, latest.alternative.long()])
        cells = (true_classes * classes + data.labels).flatten()
        counts = scatter_sum(cells, torch.cat([prob_correct, 1 - prob_correct]), classes**2)
        return replace(
            latest,
            log_prob_correct=nn.functional.logsigmoid(log_odds),
            lead=lead,
            hinge=hinge,
            noise=noise_of(data.ranks.sum(counts).view(classes, classes)),
            noise_is_proven=True,
            benefit_of_doubt=0.0,
        ).trusting(data.checked)


def judge_by_layer(layer: Tensor, data: TrainingSet) -> Judgement:
    """Fit a temperature and a noise matrix to the logits of a loss's layer, and apply Bayes' rule.

    `layer` is (classes, columns + 1). Unlike the label model's, its logits have seen these labels.
    """
    labels, ranks, classes = data.labels, data.ranks, len(data.present)
    layer = layer.to(labels.device)[data.present]
    weights = (data.row_weights / data.mean_weight).to(layer)

    def logits_of(rows: Tensor | slice) -> Tensor:
        return (project(data.x[rows].to(layer.dtype), layer[:, :-1]) + layer[:, -1]).T

    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(labels), generator=generator, device="cpu")
    sample = order[: max(_CALIBRATION_ROWS // ranks.size, 1)].to(labels.device)
    scored = HeldOutScores(
        scores=logits_of(sample)[None],
        log_prior=layer.new_zeros(classes),
        labels=labels[sample],
        weights=weights[sample],
        ranks=ranks,
    )
    # Smoothed targets have left the logits soft, so they may only be sharpened.
    fitted = calibrate(scored, noisy=True, start=[USUAL_LOGIT_SCALE], rounds=ROUNDS, min_scale=1.0)
    noise = fitted.noise

    log_prob_correct, lead, hinge, doubt = layer.new_empty(4, len(labels))
    alternative = torch.empty_like(labels, dtype=torch.int32)
    counts = torch.zeros_like(noise)
    for part in chunks(labels, max(classes, data.x.shape[1]), 1 << 21):
        logits = fitted.scales.item() * logits_of(part)
        probabilities = softmax(logits)
        doubt[part] = 1 - probabilities.amax(0)
        joint = probabilities * noise.index_select(1, labels[part])
        log_prob_correct[part], alternative[part], lead[part], hinge[part] = judge_rows(
            logits, joint, labels[part]
        )
        scatter_add(counts, labels[part], (joint / joint.sum(0)).T)
    counts = ranks.sum(counts).T
    # Each label's weight, shared among the true classes that the label stands for.
    label_weights = data.sum_by_class(weights)
    class_weights = (counts / counts.sum(0)) @ label_weights + 0.5
    return Judgement(
        log_prob_correct=log_prob_correct,
        alternative=alternative,
        lead=lead,
        hinge=hinge,
        noise=noise_of(counts),
        class_shares=class_weights / class_weights.sum(),
        expected_error=ranks.sum(doubt @ weights) / label_weights.sum(),
    )
