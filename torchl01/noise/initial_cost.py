"""A first value of C, from how strongly each principal component parts the classes."""

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, scatter_sum
from torchl01.noise.weighted_rows import Folds

_OCTAVES = 30
"""The candidates are the powers of two from 2^-30 to 2^30."""


def estimate_cost(folds: Folds) -> float:
    """The C that makes the softmax's gradient at W = 0 likeliest, with W ~ N(0, C) beforehand.

    Along a component where the Hessian is h, that gradient has variance h·(κ + C·h), where κ is 1
    unless the rows' weights differ.
    """
    clipped, spectrum = folds.clipped, folds.clipped.spectrum
    weights, means = folds.class_weights[0, :, None], folds.class_means[0]
    gradient = weights * (means - (weights * means).sum(0) / weights.sum())
    clear = spectrum.values > spectrum.values.max() * 100 * torch.finfo(clipped.dtype).eps
    if not clear.any():
        return 1.0
    # A class that has nearly all the rows is no better known than the few others make it.
    curvatures = (weights * (1 - weights / weights.sum())).clamp_min(1)
    hessian = (curvatures * spectrum.values[clear]).double()
    inflation = _variances(folds).clamp_min(1) / curvatures
    surprise = (gradient @ spectrum.vectors[clear].T).square() / hessian

    costs = 2.0 ** torch.arange(-_OCTAVES, _OCTAVES, dtype=hessian.dtype, device=hessian.device)
    misfits = []
    for part in chunks(len(costs), hessian.numel(), 1 << 19):
        growth = inflation + costs[part, None, None] * hessian
        misfits.append((growth.log() + surprise / growth).sum((1, 2)))
    # Below the least of these, even the first component is shrunk to nothing.
    return float(costs[torch.cat(misfits).where(costs * hessian.max() >= 1, torch.inf).argmin()])


def _variances(folds: Folds) -> Tensor:
    """(classes, 1): Σ weight²·(1[label = class] - share)², over the first fold's rows."""
    shares = folds.log_prior[0].exp()
    own = folds.clipped.ranks.sum(
        scatter_sum(folds.labels, folds.weights[0].square(), folds.classes)
    )
    return (own * (1 - shares).square() + (own.sum() - own) * shares.square())[:, None]
