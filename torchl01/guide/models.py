"""The guide's two linear models, each fitted for several folds at once."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.view import View
from torchl01.linalg.lbfgs import minimise
from torchl01.linalg.products import scatter_add

_TOLERANCE = 3e-3
"""Of a softmax's objective. A finer one costs more sweeps than it gains in accuracy."""
_LEAST_CURVATURE = 1e-4
"""As a share of a class's weight."""
_DISCRIMINANT_STEPS = 4
_LEAST_SHARE = 1e-26
"""Probabilities stop here, short of the denormal numbers that slow every product."""


def softmax(scores: Tensor) -> Tensor:
    """Over the classes, which are the last axis but one."""
    return scores.softmax(-2).clamp_min_(_LEAST_SHARE)


def _joint(shares: Tensor, noise: Tensor, labels: Tensor) -> Tensor:
    """P(true class, given label), for (..., true, given) noise matrices."""
    return noise.gather(-1, labels.expand(*noise.shape[:-1], -1)).mul_(shares)


def posterior(shares: Tensor, noise: Tensor | None, labels: Tensor) -> Tensor:
    """P(true class | given label), from P(true class); without noise, the label."""
    if noise is None:
        return torch.zeros_like(shares).scatter_(-2, labels.expand_as(shares[..., :1, :]), 1.0)
    joint = _joint(shares, noise, labels)
    return joint.div_(joint.sum(-2, keepdim=True))


@dataclass
class Folds:
    """Labelled rows, and for each fold the weights with which it trains on them."""

    view: View
    labels: Tensor
    classes: int
    weights: Tensor
    """(folds, rows); 0 where a row is held out."""

    @functools.cached_property
    def class_weights(self) -> Tensor:
        totals = self.weights.new_zeros(self.classes, len(self.weights))
        totals = self.view.ranks.sum(scatter_add(totals, self.labels, self.weights.T))
        return totals.T.clamp_min(1e-6)

    @functools.cached_property
    def log_prior(self) -> Tensor:
        return (self.class_weights / self.class_weights.sum(1, keepdim=True)).log()

    @functools.cached_property
    def class_means(self) -> Tensor:
        """(folds, classes, columns)"""
        sweep = self.view.sweep(self.prior_model())
        for part in sweep.parts():
            sweep.add(self.indicators(part) * self.weights[:, None, part])
        return sweep.total()[..., :-1] / self.class_weights[..., None]

    def prior_model(self) -> Tensor:
        return torch.nn.functional.pad(self.log_prior[..., None], (self.view.size, 0))

    def indicators(self, part: slice) -> Tensor:
        labels = self.labels[part]
        return self.weights.new_zeros(self.classes, len(labels)).scatter_(0, labels[None], 1.0)


def plausible(counts: Tensor) -> Tensor:
    """(..., true, given) counts in which no class gets another label more often than its own.

    Without that, any region where a rare label is a little commoner could be called its class.
    """
    return torch.minimum(counts, counts.diagonal(dim1=-2, dim2=-1)[..., None])


def count_noise(folds: Folds, model: Tensor) -> Tensor:
    """(folds, true, given): how often each label meets each of the model's classes, in training.

    The model's own errors count as noise too. That only makes the next fit doubt labels more.
    """
    count, classes = len(model), folds.classes
    counts = model.new_zeros(count * classes * classes)
    starts = torch.arange(count, device=model.device)[:, None] * classes
    for part, scores in folds.view.sweep(model):
        cells = (starts + scores.max(1).indices) * classes + folds.labels[part]
        scatter_add(counts, cells.flatten(), folds.weights[:, part].flatten())
    counts = folds.view.ranks.sum(counts).view(count, classes, classes)
    # No label is its own evidence of noise, or a class of one row would be explained away.
    right = counts.diagonal(dim1=1, dim2=2).clone()
    counts *= (1 - 1 / (counts.sum(1) - right).clamp_min(1))[:, None]
    counts += folds.log_prior.exp()[:, None]
    counts.diagonal(dim1=1, dim2=2).copy_(right + 1)
    counts = plausible(counts)
    return counts / counts.sum(2, keepdim=True)


def fit_softmax(
    folds: Folds,
    C: float,
    noise: Tensor | None,
    start: Tensor,
    limit: int,
    tolerance: float = _TOLERANCE,
) -> tuple[Tensor, list[float]]:
    """Minimise ½‖W‖²/C - Σ log Σ_c softmax(scores)_c·noise[c, label].

    That is the forward correction of Patrini et al., and without noise logistic regression.
    """
    # A class's curvature, Σ p·(1 - p), is about half its errors' sum. The first sweep measures it.
    view, loads = folds.view, torch.zeros_like(folds.class_weights)

    def evaluate(model: Tensor) -> tuple[Tensor, Tensor]:
        sweep, terms = view.sweep(model), []
        for part, scores in sweep:
            weights = folds.weights[:, None, part]
            logs, errors = _errors(scores, noise, folds.labels[part])
            terms.append(torch.dot(logs.flatten(), weights.flatten()))
            sweep.add(errors.mul_(weights))
            if model is start:
                loads.add_(errors.abs_().sum(2), alpha=0.5)
        gradient, weight = sweep.total(), model[..., :-1]
        gradient[..., :-1].add_(weight, alpha=1 / C)
        fit = view.ranks.sum(functools.reduce(torch.add, terms))
        return weight.square().sum().div_(2 * C).sub_(fit), gradient

    first = evaluate(start)
    loads = view.ranks.sum(loads).maximum(_LEAST_CURVATURE * folds.class_weights)[..., None]
    # That curvature sits on the class's boundary, about halfway from the centre to its mean.
    divide, centres = view.preconditioner(1 / C, loads), folds.class_means / 2

    def precondition(gradient: Tensor) -> Tensor:
        weight = divide(gradient[..., :-1].addcmul(gradient[..., -1:], centres, value=-1))
        bias = (gradient[..., -1:] / loads).sub_((weight * centres).sum(-1, keepdim=True))
        return torch.cat([weight, bias], -1)

    return minimise(evaluate, precondition, start, first, tolerance, limit)


def _errors(scores: Tensor, noise: Tensor | None, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Each label's log-likelihood, and the negative of its gradient by the scores."""
    shares = softmax(scores)
    if noise is None:
        own = labels.expand(len(scores), 1, -1)
        logs = scores.log_softmax(1).gather(1, own)
        return logs, shares.scatter_(1, own, logs.expm1())
    joint = _joint(shares, noise, labels)
    likelihood = joint.sum(1, keepdim=True)
    return likelihood.log(), shares.addcdiv_(joint, likelihood, value=-1)


def fit_discriminant(folds: Folds, C: float, noise: Tensor | None, model: Tensor) -> Tensor:
    """Linear discriminant analysis of the classes that `model` believes, less the log prior.

    Every row counts in it, while a softmax rests on those near the boundary, where people err.
    Its covariance gets the ridge that the softmax has at this C.
    """
    view, total = folds.view, folds.class_weights.sum(1)[:, None, None]
    sweep = view.sweep(model)
    for part, scores in sweep:
        believed = posterior(softmax(scores), noise, folds.labels[part])
        sweep.add(believed.mul_(folds.weights[:, None, part]))
    sums = sweep.total() / total
    priors, ridge = sums[..., -1:].clamp_min(1e-12), folds.classes / (C * float(total.mean()))

    def covariance(vectors: Tensor) -> Tensor:
        """Times the second moments of [x 1], with the ridge."""
        sweep = view.sweep(vectors)
        for part, scores in sweep:
            sweep.add(scores.mul_(folds.weights[:, None, part]))
        image = sweep.total() / total
        image[..., :-1].add_(vectors[..., :-1], alpha=ridge)
        return image

    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-1, keepdim=True)

    # Ridge regression on each class, by conjugate gradient, spans the discriminant directions.
    means = sums / priors
    axes, images, direction = means.new_zeros(3, *means.shape)
    divide, last = view.preconditioner(ridge, total.new_ones(())), torch.ones_like(priors)
    for _ in range(_DISCRIMINANT_STEPS):
        residual = means - images
        scaled = torch.cat([divide(residual[..., :-1]), residual[..., -1:]], -1)
        energy = inner(residual, scaled).clamp_min_(1e-30)
        direction, last = scaled.addcmul_(energy / last, direction), energy
        image = covariance(direction)
        length = energy / inner(direction, image).clamp_min_(1e-30)
        axes.addcmul_(length, direction)
        images.addcmul_(length, image)

    # The discriminant within that span. `centres` are the classes' mean scores.
    centres, priors = (means @ axes.mT).double(), priors.double()
    within = (images @ axes.mT).double() - centres.mT @ (priors * centres)
    centres = centres - (priors * centres).sum(1, keepdim=True)
    values, rotation = torch.linalg.eigh((within + within.mT) / 2)
    floor = 1e-4 * (images * axes).sum(-1).mean(1, keepdim=True)
    mixing = (centres @ rotation / torch.maximum(values, floor)[:, None]) @ rotation.mT
    found = mixing.to(axes) @ axes
    middle = (means + sums.sum(1, keepdim=True)) / 2
    found[..., -1:] -= inner(found, middle)
    return found
