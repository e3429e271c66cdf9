"""The classes' true shares, where errors that follow a pattern have skewed the labels'.

Labellers and rules favour some classes. A softmax learns such errors, and held-out labels reward it
for that. Labels alone cannot prove a skew, so two signs of one are acted on: a label that turns up
in the midst of most other classes, and shares that are nearly even. A long tail shows neither.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.holdout import Holdout
from torchl01.linalg.products import scatter_sum

_CORE = 0.7
"""A class's core is the rows that lead for it by this share of the mean lead of its own rows."""
_STANDS_OUT = 2.0
"""Where all classes overlap, a label must be in the cores so many times as often as the others."""
_LEAST_FOREIGN = 0.2
"""Of a label's rows. Overlapping classes and chance give less."""
_EVEN, _UNEVEN = 0.3, 0.5
"""Shares whose logarithms deviate by under the first are made even, and from the second on not
at all. A 20:1 tail has 0.8."""
_DISCREDITING = 0.2
"""With this share of all rows under a foreign label, the shares are evened however they deviate."""
_LARGEST_MOVE = 0.7
"""Of the logarithm of a share, in making it even."""
_CLEAN_DOUBTS, _NOISY_DOUBTS = (0.2, 0.3), (0.4, 0.6)
"""The doubts between which the correction fades out, without and with evidence of wrong labels."""
_HALVING_SHARE, _LEAST_DISCOUNT = 0.1, 1 / 16
"""C is halved for each such share of the rows whose wrong labels the softmax has learnt."""


class Correction(NamedTuple):
    offsets: Tensor
    """(classes,): what to add to the guide's logits."""
    discount: float = 1.0
    """A factor on the C that the held-out labels chose."""


def foreign_shares(holdout: Holdout) -> Tensor:
    """(classes,) on the CPU: the share of each label's rows that belongs to other classes.

    The nearest class mean is too rigid to learn the errors. If label b holds some of class c, its
    rows fall in c's core more often than other labels' rows do. Those rates do not depend on the
    classes' sizes, and their median over c ignores a class that merely overlaps with b.
    """
    folds, held, ranks = holdout.folds, holdout.held, holdout.ranks
    classes, means = folds.classes, folds.class_means
    # At unit scale, sampling error adds 1/rows to the squared norm of a mean.
    biases = (1 / folds.class_weights.clamp_min(1) - means.square().sum(2)) / 2
    scores = holdout.scored(torch.cat([means, biases[..., None]], 2)).scores[0]
    top, nearest = scores.max(0)
    leads = top - scores.scatter_(0, nearest[None], -torch.inf).amax(0)
    hits = held.weights * (nearest == held.labels)
    sums = torch.stack([hits * leads, hits, held.weights], 1)
    sums = ranks.sum(scatter_sum(held.labels, sums, classes))
    in_core = leads * sums[nearest, 1] >= _CORE * sums[nearest, 0]
    counts = scatter_sum(nearest * classes + held.labels, held.weights * in_core, classes**2)

    counts = ranks.sum(counts).view(classes, classes).cpu()
    sizes = sums[:, 2].cpu().clamp_min(1e-6)
    rates = (counts / sizes) / ((counts.diagonal() + 1) / sizes)[:, None]
    rates.fill_diagonal_(torch.nan)
    usual = rates.nanmedian(1, keepdim=True).values
    stands_out = (rates - _STANDS_OUT * usual).nanmedian(0).values > 0
    excess = (rates - usual) * stands_out
    # For each row of class c that has its own label, so many have label b.
    strayed = (excess * sizes / sizes[:, None]).nanmedian(0).values
    return (strayed * (sizes.sum() - sizes) / sizes).clamp(0, 1)


def correction_for(
    believed: Tensor, labelled: Tensor, foreign: Tensor, *, doubt: float, noisy: bool
) -> Correction:
    """From the guide's shares of the classes, the labels' shares, and `foreign_shares`.

    `doubt` is the guide's expected error, and `noisy` whether a model of noise helped it. The more
    the classes overlap, the more a mistaken correction costs, so it fades out as the doubt grows.
    Two classes are left as they are: they show neither sign.
    """
    if len(believed) == 2:
        return Correction(torch.zeros_like(believed))
    own = (labelled * (1 - foreign)).clamp_min(1 / len(believed))
    shares = torch.where(foreign > _LEAST_FOREIGN, believed.minimum(own), believed)
    learnt = float((believed - shares).sum())
    shares = shares / shares.sum()

    deviations = shares.log() - shares @ shares.log()
    spread = float(shares @ deviations.square()) ** 0.5
    # The more rows a favoured label took, the less the other labels' frequencies say.
    evenness = max(_ramp(spread, _EVEN, _UNEVEN), min(learnt / _DISCREDITING, 1))
    moves = (evenness * deviations).clamp(-_LARGEST_MOVE, _LARGEST_MOVE)
    offsets = (shares.log() - moves).log_softmax(0) - believed.log()
    discount = max(0.5 ** (learnt / _HALVING_SHARE), _LEAST_DISCOUNT)
    strength = _ramp(doubt, *(_NOISY_DOUBTS if noisy else _CLEAN_DOUBTS))
    return Correction(strength * offsets, discount**strength)


def _ramp(value: float, full: float, none: float) -> float:
    """1 up to `full`, falling to 0 at `none`."""
    return min(max((none - value) / (none - full), 0.0), 1.0)
