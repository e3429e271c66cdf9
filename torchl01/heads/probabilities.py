"""Probabilities from scores, by one temperature."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.moments import far_distance
from torchl01.noise.judgement import Judgement


def fit_temperature(scores: Tensor, labels: Tensor) -> float:
    """The T in [1e-3, 1e3] of least cross-entropy, by bisection: that is convex in 1/T.

    The targets are smoothed by one pseudo-row, so that T stays finite when no row is misclassified.
    Rows labelled -1 do not count, nor do classes that score -inf, nor their rows.
    """
    seen = scores[:1].isfinite().any(0)
    counted = (labels >= 0) & seen[labels]
    if not counted.any():
        raise ValueError("calibrate needs at least one labelled row, of a class that fit saw")
    scores, labels = scores[counted][:, seen], (seen.cumsum(0) - 1)[labels[counted]]
    # One far row with a wrong label would outweigh all the others.
    scores = scores - scores.mean(1, keepdim=True)
    sizes = torch.linalg.vector_norm(scores, dim=1)
    scores *= (far_distance(sizes) / sizes).clamp_max_(1)[:, None]
    smoothing = 1 / (len(scores) + 1)
    target = (1 - smoothing) * scores.gather(1, labels[:, None])[:, 0] + smoothing * scores.mean(1)
    return _bisect(lambda T: (((scores / T).softmax(1) * scores).sum(1) - target).mean() > 0)


def match_temperature(scores: Tensor, labels: Tensor, judgement: Judgement) -> float:
    """The T at which a head is as unsure of its training rows as the judge says it should be.

    The judge was calibrated on held-out rows, through its noise matrix, so this needs neither more
    rows nor clean labels. But unless noise is proven, the head must also answer for its errors on
    these labels.
    """
    assert judgement.expected_error is not None
    error = max(float(judgement.expected_error), 0.1 / len(scores))
    matched = _bisect(lambda T: 1 - (scores / T).softmax(1).amax(1).mean() < error)
    if judgement.noise_is_proven:
        return matched
    temperature, wrong = max(matched, fit_temperature(scores, labels)), scores.argmax(1) != labels

    def sure_at(temperature: float) -> Tensor:
        return (scores / temperature).softmax(1).amax(1) > 0.99

    def too_sure(trial: float) -> Tensor:
        """Whether under 95% of the sure rows may be right, allowing for chance."""
        sure = sure_at(max(trial, temperature))
        return sure.any() & ((sure & wrong).sum() + 2 > 0.035 * sure.sum())

    # A linear model can be wrong where it is surest.
    if (sure_at(temperature) & wrong).any():
        return max(temperature, _bisect(too_sure))
    return temperature


def _bisect(too_cold: Callable[[float], Tensor]) -> float:
    """Return the temperature in [1e-3, 1e3] at which `too_cold` turns false."""
    low, high = math.log(1e-3), math.log(1e3)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if too_cold(math.exp(middle)) else (low, middle)
    return math.exp(low)


def probabilities(scores: Tensor, temperature: Tensor) -> Tensor:
    """The softmax, with any tie that rounding made broken in favour of the highest score."""
    shares = (scores / temperature).softmax(-1)
    top = shares.amax(-1, keepdim=True) * (1 + torch.finfo(shares.dtype).eps)
    return shares.scatter(-1, scores.argmax(-1, keepdim=True), top.clamp_max(1))
