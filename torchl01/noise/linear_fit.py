"""Linear models of any smooth loss, fitted roughly and for several folds at once."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.lbfgs import minimise
from torchl01.noise.weighted_rows import Folds

_TOLERANCE = 3e-3
"""Of the objective. A finer one costs more passes than it gains in accuracy."""

Loss = Callable[[Tensor, slice], tuple[Tensor, Tensor]]
"""From the (folds, classes, rows) scores of a part of the rows, to their (folds, 1, rows) losses
and the gradient of those. It may overwrite the scores."""


def fit_linear(folds: Folds, loss: Loss, *, C: float, start: Tensor, max_steps: int) -> Tensor:
    """Minimise ½‖W‖²/C + Σ weight·loss by L-BFGS, from a (folds, classes, columns + 1) `start`."""
    # A class's curvature is about half its errors' sum. The first sweep measures it.
    clipped, loads = folds.clipped, torch.zeros_like(folds.class_weights)

    def evaluate(model: Tensor) -> tuple[Tensor, Tensor]:
        sweep, terms = clipped.sweep(model), []
        for part, scores in sweep:
            weights = folds.weights[:, None, part]
            losses, errors = loss(scores, part)
            terms.append(torch.dot(losses.flatten(), weights.flatten()))
            sweep.add(errors.mul_(weights))
            if model is start:
                loads.add_(errors.abs_().sum(2), alpha=0.5)
        gradient, weight = sweep.total(), model[..., :-1]
        gradient[..., :-1].add_(weight, alpha=1 / C)
        total_loss = clipped.ranks.sum(functools.reduce(torch.add, terms))
        return weight.square().sum().div_(2 * C).add_(total_loss), gradient

    first = evaluate(start)
    # The floor bounds the steps of a class that makes no errors.
    loads = clipped.ranks.sum(loads).maximum(1e-4 * folds.class_weights)[..., None]
    # That curvature sits on the class's boundary, about halfway from the centre to its mean.
    divide, centres = clipped.preconditioner(1 / C, loads), folds.class_means / 2

    def precondition(gradient: Tensor) -> Tensor:
        weight = divide(gradient[..., :-1].addcmul(gradient[..., -1:], centres, value=-1))
        bias = (gradient[..., -1:] / loads).sub_((weight * centres).sum(-1, keepdim=True))
        return torch.cat([weight, bias], -1)

    return minimise(evaluate, precondition, start, first, _TOLERANCE, max_steps)[0]
