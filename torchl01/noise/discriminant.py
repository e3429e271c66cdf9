"""Linear discriminant analysis, the second model in the label model's blend."""

import torch
from torch import Tensor

from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.noise.softmax import class_posterior, softmax
from torchl01.noise.weighted_rows import Folds

_STEPS = 4
"""Of conjugate gradient. The preconditioner is nearly the inverse already."""


def fit_discriminant(folds: Folds, *, C: float, noise: Tensor | None, model: Tensor) -> Tensor:
    """Linear discriminant analysis of the classes that `model` infers, less the log prior.

    Every row counts in it, while a softmax rests on those near the boundary, where people err.
    Its covariance gets the ridge that the softmax has at this C. Returns coefficients shaped
    like `model`, (folds, classes, columns + 1).
    """
    clipped, total = folds.clipped, folds.class_weights.sum(1)[:, None, None]
    sweep = clipped.sweep(model)
    for part, scores in sweep:
        posterior = class_posterior(softmax(scores), noise, folds.labels[part])
        sweep.add(posterior.mul_(folds.weights[:, None, part]))
    sums = sweep.total() / total
    priors, ridge = sums[..., -1:].clamp_min(1e-12), folds.classes / (C * float(total.mean()))

    def covariance(vectors: Tensor) -> Tensor:
        """Times the second moments of [x 1], with the ridge."""
        sweep = clipped.sweep(vectors)
        for part, scores in sweep:
            sweep.add(scores.mul_(folds.weights[:, None, part]))
        image = sweep.total() / total
        image[..., :-1].add_(vectors[..., :-1], alpha=ridge)
        return image

    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-1, keepdim=True)

    # Ridge regression on each class, by conjugate gradient, spans the discriminant directions.
    means = sums / priors
    divide = clipped.preconditioner(ridge, total.new_ones(()))

    def precondition(residual: Tensor) -> Tensor:
        return torch.cat([divide(residual[..., :-1]), residual[..., -1:]], -1)

    axes, images = conjugate_gradient(
        covariance, precondition, means, inner=inner, max_steps=_STEPS
    )

    # The discriminant within that span. `centres` are the classes' mean scores.
    centres, priors = (means @ axes.mT).double(), priors.double()
    within = (images @ axes.mT).double() - centres.mT @ (priors * centres)
    centres = centres - (priors * centres).sum(1, keepdim=True)
    values, rotation = torch.linalg.eigh((within + within.mT) / 2)
    floor = 1e-4 * (images * axes).sum(-1).mean(1, keepdim=True)
    mixing = (centres @ rotation / torch.maximum(values, floor)[:, None]) @ rotation.mT
    coefficients = mixing.to(axes) @ axes
    middle = (means + sums.sum(1, keepdim=True)) / 2
    coefficients[..., -1:] -= inner(coefficients, middle)
    return coefficients
