"""The probability that each label is right, by the layer that a backbone was trained through."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks, project, scatter_add, scatter_sum
from torchl01.noise.calibration import HeldOutScores, calibrate
from torchl01.noise.posterior import Posterior, judge_rows
from torchl01.noise.settings import NoiseSettings
from torchl01.noise.softmax import softmax


class LayerVerdict(NamedTuple):
    posterior: Posterior
    expected_error: Tensor
    """The mean probability of the classes that the layer does not pick."""


def judge_by_layer(layer: Tensor, data: TrainingSet, settings: NoiseSettings) -> LayerVerdict:
    """Fit a temperature and a noise matrix to the layer's logits, and apply Bayes' rule.

    `layer` is (classes, columns + 1). Unlike the label model's, its logits have seen these labels.
    """
    labels, ranks, classes = data.labels, data.ranks, len(data.present)
    layer = layer.to(labels.device)[data.present]
    weights = torch.ones_like(labels, dtype=layer.dtype)
    if data.weights is not None:
        weights = (data.weights / data.mean_weight).to(layer)

    def logits_of(rows: Tensor | slice) -> Tensor:
        return (project(data.x[rows].to(layer.dtype), layer[:, :-1]) + layer[:, -1]).T

    wanted = max(settings.evidence.calibration_rows // ranks.size, 1)
    generator = torch.Generator().manual_seed(0)
    sample = torch.randperm(len(labels), generator=generator, device="cpu")[:wanted]
    sample = sample.to(labels.device)
    scored = HeldOutScores(
        scores=logits_of(sample)[None],
        log_prior=layer.new_zeros(classes),
        labels=labels[sample],
        weights=weights[sample],
        ranks=ranks,
    )
    # Smoothed targets have left the logits soft, so they may only be sharpened.
    fitted = calibrate(
        scored,
        noisy=True,
        start=[settings.evidence.first_scale],
        settings=settings.calibration,
        rounds=settings.posterior.rounds,
        min_scale=1.0,
    )
    scale, noise = fitted.scales.item(), fitted.smoothed / fitted.smoothed.sum(1, keepdim=True)

    log_prob_correct, lead, hinge, doubt = layer.new_empty(4, len(labels))
    alternative = torch.empty_like(labels, dtype=torch.int32)
    counts = torch.zeros_like(noise)
    for part in chunks(len(labels), max(classes, data.x.shape[1]), 1 << 21):
        logits = scale * logits_of(part)
        probabilities = softmax(logits)
        doubt[part] = 1 - probabilities.amax(0)
        joint = probabilities * noise.index_select(1, labels[part])
        log_prob_correct[part], alternative[part], lead[part], hinge[part] = judge_rows(
            logits, joint, labels[part], settings.posterior.margin_logits
        )
        scatter_add(counts, labels[part], (joint / joint.sum(0)).T)
    counts = ranks.sum(counts).T
    # Each label's weight, shared among the true classes that the label stands for.
    label_weights = ranks.sum(scatter_sum(labels, weights, classes))
    class_weights = (counts / counts.sum(0)) @ label_weights + 0.5
    posterior = Posterior(
        log_prob_correct=log_prob_correct,
        alternative=alternative,
        lead=lead,
        hinge=hinge,
        counts=counts,
        class_prior=class_weights / class_weights.sum(),
        sharpening=scale,
    )
    return LayerVerdict(posterior, ranks.sum(doubt @ weights) / label_weights.sum())
