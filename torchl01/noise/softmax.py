"""Softmax regression through a noise matrix, fitted for several folds at once."""

import functools

import torch
from torch import Tensor

from torchl01.linalg.lbfgs import minimise
from torchl01.linalg.products import scatter_add
from torchl01.noise.settings import SoftmaxSettings
from torchl01.noise.weighted_rows import Folds

_MIN_PROBABILITY = 1e-26
"""Probabilities stop here, short of the denormal numbers that slow every product."""


def softmax(scores: Tensor) -> Tensor:
    """Return the probabilities of (..., classes, rows) scores."""
    return scores.softmax(-2).clamp_min_(_MIN_PROBABILITY)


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
    folds: Folds,
    *,
    C: float,
    noise: Tensor | None,
    start: Tensor,
    max_steps: int,
    settings: SoftmaxSettings,
) -> tuple[Tensor, list[float]]:
    """Minimise ½‖W‖²/C - Σ log Σ_c softmax(scores)_c·noise[c, label].

    That is the forward correction of Patrini et al., and without noise logistic regression.
    `start` is (folds, classes, columns + 1). Returns the coefficients, and the objective by step.
    """
    # A class's curvature, Σ p·(1 - p), is about half its errors' sum. The first sweep measures it.
    clipped, loads = folds.clipped, torch.zeros_like(folds.class_weights)

    def evaluate(model: Tensor) -> tuple[Tensor, Tensor]:
        sweep, terms = clipped.sweep(model), []
        for part, scores in sweep:
            weights = folds.weights[:, None, part]
            logs, errors = _errors(scores, noise, folds.labels[part])
            terms.append(torch.dot(logs.flatten(), weights.flatten()))
            sweep.add(errors.mul_(weights))
            if model is start:
                loads.add_(errors.abs_().sum(2), alpha=0.5)
        gradient, weight = sweep.total(), model[..., :-1]
        gradient[..., :-1].add_(weight, alpha=1 / C)
        fit = clipped.ranks.sum(functools.reduce(torch.add, terms))
        return weight.square().sum().div_(2 * C).sub_(fit), gradient

    first = evaluate(start)
    loads = clipped.ranks.sum(loads).maximum(settings.min_curvature * folds.class_weights)[
        ..., None
    ]
    # That curvature sits on the class's boundary, about halfway from the centre to its mean.
    divide, centres = clipped.preconditioner(1 / C, loads), folds.class_means / 2

    def precondition(gradient: Tensor) -> Tensor:
        weight = divide(gradient[..., :-1].addcmul(gradient[..., -1:], centres, value=-1))
        bias = (gradient[..., -1:] / loads).sub_((weight * centres).sum(-1, keepdim=True))
        return torch.cat([weight, bias], -1)

    return minimise(evaluate, precondition, start, first, settings.tolerance, max_steps)


def _errors(scores: Tensor, noise: Tensor | None, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Each label's log-likelihood, and the negative of its gradient by the scores."""
    probabilities = softmax(scores)
    if noise is None:
        own = labels.expand(len(scores), 1, -1)
        logs = scores.log_softmax(1).gather(1, own)
        return logs, probabilities.scatter_(1, own, logs.expm1())
    joint = _joint(probabilities, noise, labels)
    likelihood = joint.sum(1, keepdim=True)
    return likelihood.log(), probabilities.addcdiv_(joint, likelihood, value=-1)
