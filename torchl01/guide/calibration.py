"""The likelihood of unseen rows' labels, at the best scale for each model and the best noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.models import plausible, softmax
from torchl01.linalg.products import chunks, scatter_add
from torchl01.solver.ranks import Ranks

ROUNDS, _SETTLED = 12, 5e-5
_PRIOR_ROWS, _USUAL_SCALE = 0.2, 2.0
_MOST_MISSING, _DEEPEST_CUT = 0.8, 0.7
"""Damping: the likelihood of noisy labels is not concave."""
_LEAST_NOISE = 1e-4
"""Even clean labels get this much, so that no one row can decide a likelihood."""


@dataclass(frozen=True)
class Scored:
    """Rows with scores from models that did not see their labels."""

    scores: Tensor
    """(models, classes, rows), less the log prior."""
    log_prior: Tensor
    labels: Tensor
    weights: Tensor
    ranks: Ranks

    def logits(self, scales: Tensor, part: slice) -> Tensor:
        return (self.scores[..., part] * scales[:, None, None]).sum(0).add_(self.log_prior[:, None])


@dataclass(frozen=True)
class Calibration:
    scales: Tensor
    counts: Tensor
    """(true, given): the expected weight of rows."""
    smoothed: Tensor
    """The same with the prior's pseudo-rows."""
    posterior: Tensor
    """(classes, rows): P(true class | given label)."""
    log_likelihoods: Tensor
    score: float
    """The weighted mean of those."""


def _pseudo_counts(counts: Tensor) -> Tensor:
    """A prior of uniform noise at the counted rate, the weaker the more the errors cluster."""
    classes, sizes = len(counts), counts.sum(1, keepdim=True)
    same = torch.eye(classes, dtype=counts.dtype, device=counts.device)
    rate = (1 - counts.trace() / sizes.sum()).nan_to_num().clamp(_LEAST_NOISE, 1 - 1 / classes)
    uniform = same * (1 - rate) + (1 - same) * (rate / (classes - 1))
    # Under a Dirichlet prior worth α rows, a cell's variance is 1 + size/α times its mean.
    expected = (sizes * uniform).clamp_min(1e-6)
    dispersion = ((counts - expected).square() / expected * (1 - same)).sum() / (1 - same).sum()
    worth = sizes.mean() / (dispersion - 1).clamp_min(1e-6)
    return uniform * worth.clamp(1, 4 * classes)


def calibrate(
    rows: Scored, noisy: bool, scales: Tensor, rounds: int = ROUNDS, least: float = 0.0
) -> Calibration:
    """Maximise the likelihood from `scales` on, by Newton steps on them and EM on the noise.

    A row's own count is taken out of the noise that explains it, and a pseudo-row for each class
    leans to uniform noise. So the likelihood is not flattered by the matrix's many entries.
    """
    models, classes, count = rows.scores.shape
    ranks, parts = rows.ranks, chunks(count, models * classes, 1 << 20)
    total = ranks.sum(rows.weights.sum()).clamp_min(1e-30)
    posterior, logs = rows.scores.new_empty(classes, count), rows.scores.new_empty(count)
    for part in parts:
        best = rows.logits(scales, part).max(0, keepdim=True).indices
        posterior[:, part].zero_().scatter_(0, best if noisy else rows.labels[None, part], 1.0)

    def expected_counts() -> Tensor:
        counts = scales.new_zeros(classes, classes)
        for part in parts:
            scatter_add(counts, rows.labels[part], (posterior[:, part] * rows.weights[part]).T)
        return ranks.sum(counts).T

    score = -math.inf
    for step in range(rounds + 1):
        if noisy or not step:
            counts = expected_counts()
            prior = _pseudo_counts(counts)
            smoothed = plausible(counts + prior) if noisy else prior / prior[0].sum()
        slopes, curvatures = scales.new_zeros(2, models), scales.new_zeros(2, models, models)
        for part in parts:
            weights, scores = rows.weights[part], rows.scores[..., part]
            shares = softmax(rows.logits(scales, part))
            noise = smoothed.gather(1, rows.labels[part].expand(classes, -1))
            if noisy:
                own = posterior[:, part] * weights
                noise = noise.sub_(own).clamp_min_(prior.min()) / (smoothed.sum(1)[:, None] - own)
            joint = noise.mul_(shares)
            likelihood = joint.sum(0)
            joint /= likelihood
            if noisy:
                posterior[:, part] = joint
            logs[part] = likelihood.log()
            odds = torch.stack([shares, joint])[:, None]
            means = (scores * odds).sum(2)
            centred = scores - means[:, :, None]
            slopes += means @ weights
            curvatures += (centred * (odds * weights)).flatten(2) @ centred.flatten(2).mT
        last, score = score, float(ranks.sum(logs @ rows.weights) / total)
        if step == rounds or abs(score - last) < _SETTLED:
            break
        slope = ranks.sum(slopes[1] - slopes[0])
        scales = _newton_step(scales, slope, *ranks.sum(curvatures)).clamp_min(least)
    counts = expected_counts() if noisy else counts
    smoothed = plausible(counts + _pseudo_counts(counts))
    return Calibration(scales, counts, smoothed, posterior, logs, score)


def _newton_step(scales: Tensor, slope: Tensor, complete: Tensor, missing: Tensor) -> Tensor:
    """A step towards the likeliest scales, given the information with and without true classes.

    A faint gamma prior holds them positive where nothing is learnt, and finite where no held-out
    row is wrong.
    """
    share = (_MOST_MISSING * complete.trace() / missing.trace()).nan_to_num().clamp_max(1)
    hessian = complete - share * missing
    hessian = hessian.where(torch.linalg.cholesky_ex(hessian).info == 0, complete)
    slope = slope + _PRIOR_ROWS * (1 / scales - 1 / _USUAL_SCALE)
    hessian.diagonal().mul_(1 + 1e-4).add_(_PRIOR_ROWS / scales.square())
    step, floor = torch.linalg.solve_ex(hessian, slope).result, -_DEEPEST_CUT * scales
    if len(scales) > 1:
        # A scale on its way to 0 stops short, and the other takes its step knowing that.
        held = step < floor
        others = (slope - hessian @ (floor * held)) / hessian.diagonal()
        step = floor.where(held, others).where(held.any(), step)
    return scales + step.clamp(floor, scales.sum().expand_as(scales))
