"""Softmax regression through a noise matrix, fitted for several folds at once."""

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_add
from torchl01.noise.linear_fit import fit_linear
from torchl01.noise.weighted_rows import Folds


def softmax(scores: Tensor) -> Tensor:
    """Return the probabilities of (..., classes, rows) scores.

    They stop short of the denormal numbers, which slow every product.
    """
    return scores.softmax(-2).clamp_min_(1e-26)


def _joint(probabilities: Tensor, noise: Tensor, labels: Tensor) -> Tensor:
    """P(true class, given label), for (..., true, given) noise matrices."""
    return noise.gather(-1, labels.expand(*noise.shape[:-1], -1)).mul_(probabilities)


def class_posterior(probabilities: Tensor, noise: Tensor | None, labels: Tensor) -> Tensor:
    """P(true class | given label), from P(true class); without noise, the label."""
    if noise is None:
        return torch.zeros_like(probabilities).scatter_(
            -2, labels.expand_as(probabilities[..., :1, :]), 1.0
        )
    joint = _joint(probabilities, noise, labels)
    return joint.div_(joint.sum(-2, keepdim=True))


def cap_at_diagonal(counts: Tensor) -> Tensor:
    """Cap (..., true, given) counts, so that no class gets another label more often than its own.

    Without that, any region where a rare label is a little commoner could be called its class.
    """
    return torch.minimum(counts, counts.diagonal(dim1=-2, dim2=-1)[..., None])


def count_noise(folds: Folds, model: Tensor) -> Tensor:
    """Estimate (folds, true, given) noise matrices from how the training labels meet predictions.

    The model's own errors count as noise too. That only makes the next fit doubt labels more.
    """
    count, classes = len(model), folds.classes
    counts = model.new_zeros(count * classes * classes)
    starts = torch.arange(count, device=model.device)[:, None] * classes
    for part, scores in folds.clipped.sweep(model):
        cells = (starts + scores.max(1).indices) * classes + folds.labels[part]
        scatter_add(counts, cells.flatten(), folds.weights[:, part].flatten())
    counts = folds.clipped.ranks.sum(counts).view(count, classes, classes)
    # Take one row off each label's errors, or a class of one row would be explained as noise.
    right = counts.diagonal(dim1=1, dim2=2).clone()
    counts *= (1 - 1 / (counts.sum(1) - right).clamp_min(1))[:, None]
    counts += folds.log_prior.exp()[:, None]
    counts.diagonal(dim1=1, dim2=2).copy_(right + 1)
    counts = cap_at_diagonal(counts)
    return counts / counts.sum(2, keepdim=True)


def fit_softmax(
    folds: Folds, *, C: float, noise: Tensor | None, start: Tensor, max_steps: int
) -> Tensor:
    """Minimise ½‖W‖²/C - Σ log Σ_c softmax(scores)_c·noise[c, label].

    That is the forward correction of Patrini et al., and without noise logistic regression.
    """

    def loss(scores: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        probabilities, labels = softmax(scores), folds.labels[part]
        if noise is None:
            own = labels.expand(len(scores), 1, -1)
            logs = scores.log_softmax(1).gather(1, own)
            return -logs, probabilities.scatter_(1, own, logs.expm1())
        joint = _joint(probabilities, noise, labels)
        likelihood = joint.sum(1, keepdim=True)
        return -likelihood.log(), probabilities.addcdiv_(joint, likelihood, value=-1)

    return fit_linear(folds, loss, C=C, start=start, max_steps=max_steps)
