"""A first value of C, from how strongly each principal component parts the classes."""

import torch

from torchl01.guide.models import Folds
from torchl01.linalg.products import chunks

_OCTAVES = 30


def likeliest_cost(folds: Folds) -> float:
    """The C that makes the softmax's gradient at W = 0 likeliest, with W ~ N(0, C) beforehand.

    Along a component where the Hessian is h, that gradient has variance h·(1 + C·h).
    """
    view, spectrum = folds.view, folds.view.spectrum
    weights, means = folds.class_weights[0, :, None], folds.class_means[0]
    gradient = weights * (means - (weights * means).sum(0) / weights.sum())
    clear = spectrum.values > spectrum.values.max() * 100 * torch.finfo(view.dtype).eps
    if not clear.any():
        return 1.0
    # A class that has nearly all the rows is no better known than the few others make it.
    curvatures = (weights * (1 - weights / weights.sum())).clamp_min(1)
    hessian = (curvatures * spectrum.values[clear]).double()
    surprise = (gradient @ spectrum.vectors[clear].T).square() / hessian

    costs = 2.0 ** torch.arange(-_OCTAVES, _OCTAVES, dtype=hessian.dtype, device=hessian.device)
    misfits = []
    for part in chunks(len(costs), hessian.numel(), 1 << 19):
        growth = 1 + costs[part, None, None] * hessian
        misfits.append((growth.log() + surprise / growth).sum((1, 2)))
    # Below the least of these, even the first component is shrunk to nothing.
    return float(costs[torch.cat(misfits).where(costs * hessian.max() >= 1, torch.inf).argmin()])
