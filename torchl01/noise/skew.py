"""The classes' true shares, where errors that follow a pattern have skewed the labels'.

Labellers and rules favour some classes. A softmax learns such errors, and held-out labels reward it
for that. Labels alone cannot prove a skew, so two signs of one are acted on: a label that turns up
in the midst of most other classes, and shares that are nearly even. A long tail shows neither.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.moments import median_along
from torchl01.linalg.products import scatter_sum
from torchl01.noise.holdout import Holdout

_CORE_SHARE = 0.7
"""A class's core is the rows that lead for it by this share of its own rows' mean lead."""
_FOREIGN_SHARE = 0.2
"""Overlapping classes and chance make less of a label's rows foreign. If so many of all rows are,
the labels' frequencies say nothing, and C is quartered."""
_EVEN_SPREAD = 0.5
"""Shares whose logarithms deviate by less are made more even. A 20:1 tail has 0.8."""
_MAX_ERROR = 0.3
"""The expected error at which the correction has faded out. With signs of noise, twice this."""


class SkewCorrection(NamedTuple):
    offsets: Tensor
    """(classes,): what to add to the label model's logits."""
    cost_factor: float = 1.0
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
    # Each row's nearest class, and its lead over the second nearest.
    top, nearest = scores.max(0)
    leads = top - scores.scatter_(0, nearest[None], -torch.inf).amax(0)
    # For each label: the summed lead of its rows that are nearest to it, their weight, and its own.
    hits = held.weights * (nearest == held.labels)
    sums = torch.stack([hits * leads, hits, held.weights], 1)
    sums = ranks.sum(scatter_sum(held.labels, sums, classes))
    in_core = leads * sums[nearest, 1] >= _CORE_SHARE * sums[nearest, 0]
    counts = scatter_sum(nearest * classes + held.labels, held.weights * in_core, classes**2)

    # rates[c, b]: how often a row labelled b lies in c's core, relative to a row labelled c.
    counts = ranks.sum(counts).view(classes, classes).cpu()
    sizes = sums[:, 2].cpu().clamp_min(1e-6)
    rates = (counts / sizes) / ((counts.diagonal() + 1) / sizes)[:, None]
    rates.fill_diagonal_(torch.nan)
    # What all labels have in a core is overlap. Only a label's excess over that is foreign.
    # Where all classes overlap, it must also be in the cores twice as often as the others.
    usual = median_along(rates, 1).values[:, None]
    excess = (rates - usual) * (median_along(rates - 2 * usual, 0).values > 0)
    # For each row of class c that has its own label, so many have label b.
    strayed = median_along(excess * sizes / sizes[:, None], 0).values
    # The other classes' rows times that rate, as a share of the label's rows.
    return (strayed * (sizes.sum() - sizes) / sizes).clamp(0, 1)


def skew_correction(
    inferred: Tensor,
    labelled: Tensor,
    foreign: Tensor,
    *,
    expected_error: float,
    noisy: bool,
) -> SkewCorrection:
    """Return the change of the classes' logits and of C that undoes a skew of the labels.

    `inferred` are the classes' shares by the label model, `labelled` the labels' shares, and
    `foreign` is from `foreign_shares`. `expected_error` is the label model's, and `noisy` says
    whether a noise matrix helped it.

    The more the classes overlap, the more a mistaken correction costs, so it fades out as that
    error grows.
    """
    own = (labelled * (1 - foreign)).clamp_min(1 / len(inferred))
    shares = torch.where(foreign > _FOREIGN_SHARE, inferred.minimum(own), inferred)
    learnt = float((inferred - shares).sum())
    shares = shares / shares.sum()

    deviations = shares.log() - shares @ shares.log()
    spread = float(shares @ deviations.square()) ** 0.5
    # The more rows a favoured label took, the less the other labels' frequencies say.
    evenness = max(_fading(spread, _EVEN_SPREAD), min(learnt / _FOREIGN_SHARE, 1))
    # No share is more than doubled or halved, since one class may be rare among even ones.
    moves = (evenness * deviations).clamp(-math.log(2), math.log(2))
    offsets = (shares.log() - moves).log_softmax(0) - inferred.log()
    strength = _fading(expected_error, _MAX_ERROR * (2 if noisy else 1))
    return SkewCorrection(
        strength * offsets, cost_factor=4 ** (-strength * learnt / _FOREIGN_SHARE)
    )


def _fading(value: float, limit: float) -> float:
    """1 up to two thirds of the limit, and from there falling to 0 at it."""
    return min(max(3 * (1 - value / limit), 0.0), 1.0)
