"""Fits a scale for each model's scores and a noise matrix, by the likelihood of held-out labels.

A round is one pass over the scores on the device, then work on a few numbers on the host.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.products import chunks, chunks_or_empty, scatter_add
from torchl01.noise.softmax import cap_at_diagonal, softmax

_MAX_ROUNDS = 12
"""Each waits for the device."""
_SETTLED = 3e-4
"""A round that gains less log-likelihood for each row would not change a choice."""
_PRIOR_ROWS = 0.2
"""The strength of the prior on a scale, which matters only where the rows say nothing."""
_DAMPING = 0.75
"""The likelihood of noisy labels is not concave. So a Newton step lowers a scale, and takes the
unseen classes off its Hessian, by at most this share."""
_MIN_NOISE = 1e-4
"""Even clean labels get this much, so that no one row can decide a likelihood."""


@dataclass(frozen=True, kw_only=True)
class HeldOutScores:
    """Rows with scores from models that did not see their labels."""

    scores: Tensor
    """(models, classes, rows), less the log prior."""
    log_prior: Tensor
    labels: Tensor
    weights: Tensor
    ranks: Ranks

    def logits(self, scales: np.ndarray, part: slice) -> Tensor:
        """Return the (classes, rows) log prior plus each model's scores times its scale."""
        logits = self.log_prior[:, None]
        for scores, scale in zip(self.scores[..., part], scales.tolist(), strict=True):
            logits = torch.add(logits, scores, alpha=scale)
        return logits

    def lead_moments(self) -> tuple[float, float]:
        """Return the mean and the deviation of the first model's best score less its second.

        The scores are centred with all labels counting alike, or a large class would be a cluster.
        """
        weights = self.weights / self.log_prior.exp()[self.labels]
        weights /= self.ranks.sum(weights.sum()).clamp_min(1e-30)
        centred = self.scores[0] - self.ranks.sum(self.scores[0] @ weights)[:, None]
        best, second = centred.topk(2, dim=0).values
        powers = torch.stack([best - second, (best - second) ** 2])
        mean, mean_square = self.ranks.sum(powers @ weights).tolist()
        # Scores that hardly differ between rows show no clusters, however alike they are.
        return mean, max(mean_square - mean**2, 1e-4) ** 0.5


@dataclass(frozen=True, kw_only=True)
class Calibration:
    scales: np.ndarray
    """(models,): the factor on each model's scores."""
    smoothed: Tensor
    """(true, given): the expected weight of rows, with the prior's pseudo-rows."""
    posterior: Tensor
    """(classes, rows): P(true class | given label)."""
    log_likelihoods: Tensor
    """(rows,): of each label."""
    score: float
    """The weighted mean of those."""

    @property
    def noise(self) -> Tensor:
        """(true, given): the share of each class that gets each label."""
        return self.smoothed / self.smoothed.sum(1, keepdim=True)

    @property
    def noise_rate(self) -> float:
        """The share of the labels that are wrong."""
        return 1 - float(self.smoothed.trace() / self.smoothed.sum())


def _pseudo_counts(sizes: np.ndarray, right: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A prior of uniform noise at the counted rate, the weaker the more the errors cluster.

    It takes each class's count, right labels, and sum of squared counts of wrong ones, and gives
    the pseudo-rows of a right label and of each wrong one.
    """
    classes, others = len(sizes), len(sizes) - 1
    rate = min(max(1 - right.sum() / max(sizes.sum(), 1e-30), _MIN_NOISE), others / classes)
    # Under a Dirichlet prior worth α rows, a cell's variance is 1 + size/α times its mean.
    expected = np.maximum(sizes * (rate / others), 1e-6)
    dispersion = (squares / expected - 2 * (sizes - right) + others * expected).mean() / others
    worth = min(max(sizes.mean() / max(dispersion - 1, 1e-6), 1), 4 * classes)
    return worth * np.array([1 - rate, rate / others])


def _count_noise(
    rows: HeldOutScores, posterior: Tensor, other: Tensor
) -> tuple[Tensor, float, np.ndarray]:
    """Return the smoothed (true, given) counts, and the pseudo-rows of a wrong label.

    To save a wait for the device, it also returns `other` summed over the ranks.
    """
    classes = len(posterior)
    counts = posterior.new_zeros(classes, classes)
    for part in chunks(rows.labels, classes, 1 << 20):
        scatter_add(counts, rows.labels[part], (posterior[:, part] * rows.weights[part]).T)
    counts = rows.ranks.sum(counts).T
    wrong = counts.square().fill_diagonal_(0).sum(1)
    sums = rows.ranks.sum(other.flatten())
    numbers = np.array(torch.cat([counts.sum(1), counts.diagonal(), wrong, sums]).tolist())
    sizes, right, squares = numbers[: 3 * classes].reshape(3, -1)
    same, different = _pseudo_counts(sizes, right, squares).tolist()
    counts.add_(different).diagonal().add_(same - different)
    return cap_at_diagonal(counts), different, numbers[3 * classes :]


def calibrate(
    rows: HeldOutScores,
    *,
    noisy: bool,
    start: Sequence[float],
    rounds: int | None = None,
    min_scale: float = 0.0,
) -> Calibration:
    """Maximise the likelihood, by Newton steps on the scales from `start` and EM on the noise.

    A row's own count is taken out of the noise that explains it, and a pseudo-row for each class
    leans to uniform noise. So the likelihood is not flattered by the matrix's many entries.
    It takes so many `rounds`, or stops when the likelihood has settled. Unless `noisy`, the
    labels are taken to be clean.
    """
    models, classes, count = rows.scores.shape
    scales, parts = np.array(start), chunks_or_empty(rows.labels, models * classes, 1 << 20)
    posterior, logs = rows.scores.new_zeros(classes, count), rows.scores.new_empty(count)
    for part in parts:
        best = rows.logits(scales, part).max(0).indices if noisy else rows.labels[part]
        posterior[:, part].scatter_(0, best[None], 1.0)
    smoothed, floor, (total,) = _count_noise(rows, posterior, rows.weights.sum())
    if not noisy:
        smoothed.fill_(_MIN_NOISE / (classes - 1)).fill_diagonal_(1 - _MIN_NOISE)

    def update(part: slice) -> Tensor:
        """Update the posterior of some rows, and return their statistics as one vector.

        It holds the log-likelihood, then the scores' means and then their covariances, each under
        the class probabilities before and after seeing the label. One vector costs one wait.
        """
        weights, scores = rows.weights[part], rows.scores[..., part]
        probabilities = softmax(rows.logits(scales, part))
        # P(given label | true class), counted without the row itself.
        label_chances = smoothed.gather(1, rows.labels[part].expand(classes, -1))
        if noisy:
            own = posterior[:, part] * weights
            label_chances.sub_(own).clamp_min_(floor).div_(smoothed.sum(1, keepdim=True) - own)
        joint = label_chances.mul_(probabilities)
        likelihood = joint.sum(0)
        after = torch.div(joint, likelihood, out=posterior[:, part] if noisy else joint)
        torch.log(likelihood, out=logs[part])
        odds = torch.stack([probabilities, after])[:, None]
        means = (scores * odds).sum(2)
        centred = scores - means[:, :, None]
        spreads = (centred * odds.mul_(weights)).flatten(2) @ centred.flatten(2).mT
        firsts = torch.cat([logs[None, part], means.flatten(0, 1)]) @ weights
        return torch.cat([firsts, spreads.flatten()])

    total = max(float(total), 1e-30)
    score = -math.inf
    settled = 0 if rounds else max(_SETTLED, _PRIOR_ROWS / total)
    for step in itertools.count():
        sums = functools.reduce(torch.add, map(update, parts))
        if noisy:
            smoothed, floor, numbers = _count_noise(rows, posterior, sums)
        else:
            numbers = np.array(rows.ranks.sum(sums).tolist())
        last, score = score, float(numbers[0]) / total
        if step == (rounds or _MAX_ROUNDS) or abs(score - last) < settled:
            break
        before, after = numbers[1 : 1 + 2 * models].reshape(2, -1)
        complete, missing = numbers[1 + 2 * models :].reshape(2, models, models)
        scales = np.maximum(_newton_step(scales, after - before, complete, missing), min_scale)
    return Calibration(
        scales=scales, smoothed=smoothed, posterior=posterior, log_likelihoods=logs, score=score
    )


def _newton_step(
    scales: np.ndarray, slope: np.ndarray, complete: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """A step towards the likeliest scales, given the information with and without true classes.

    A faint gamma prior with its mode at 2 holds them positive where nothing is learnt, and finite
    where no held-out row is wrong.
    """
    share = min(_DAMPING * complete.trace() / max(missing.trace(), 1e-30), 1)
    hessian = complete - share * missing
    hessian = hessian if np.linalg.det(hessian) > 0 else complete
    slope = slope + _PRIOR_ROWS * (1 / scales - 1 / 2)
    hessian = hessian + np.diag(1e-4 * hessian.diagonal() + _PRIOR_ROWS / scales**2)
    step, floor = np.linalg.solve(hessian, slope), -_DAMPING * scales
    if (held := step < floor).any():
        # A scale on its way to 0 stops short, and the other takes its step knowing that.
        step = np.where(held, floor, (slope - hessian @ (floor * held)) / hessian.diagonal())
    return scales + step.clip(floor, scales.sum())
