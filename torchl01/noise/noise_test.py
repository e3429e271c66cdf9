"""Whether held-out labels show noise, or only overlap and the softmax's own misfit.

A noise matrix also explains labels that a linear model cannot: a class in two clusters, or a broad
one in the midst of the others. But noise is what nothing predicts, and such labels follow from a
row's neighbours or from its distance to the centre. So both softmaxes are given those, and then
the one that allows for noise must still do better, and still need most of its noise.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.moments import distances
from torchl01.linalg.products import scatter_sum
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import dense
from torchl01.noise.calibration import Calibration, calibrate
from torchl01.noise.holdout import MIN_CLASS_ROWS, SIGNIFICANT, Holdout
from torchl01.noise.neighbour_votes import held_out_votes
from torchl01.noise.search import Candidate

USUAL_NOISE = 0.05
"""So many labels may be wrong in any data set. More must be shown."""
_CLUSTERED = 1.7
"""The mean lead is at most 1.3 deviations where rows fill the space between the classes, and about
this for two Gaussian classes with 5% of overlap."""


class NoiseTest(NamedTuple):
    likely: bool
    """Whether the label model is to allow for noise."""
    proven: bool
    """Whether more than the usual noise predicts the held-out labels significantly better."""
    clustered: bool
    """Whether the classes lie too far apart for overlap to explain a label that disagrees."""


def look_for_noise(holdout: Holdout, noisy: Candidate, plain: Candidate) -> NoiseTest:
    """Compare the best softmax that allows for noise with the best that does not."""
    with_noise, without, rate = noisy.calibration, plain.calibration, noisy.calibration.noise_rate
    mean_lead, deviation = noisy.held.lead_moments()
    separation = mean_lead / deviation
    clustered = separation > _CLUSTERED and not _has_categories(holdout)
    tested = rate > USUAL_NOISE and (clustered or noisy.score > plain.score)
    if tested:
        others = torch.stack([held_out_votes(holdout), _length_logits(holdout)])
        with_noise, without = _joined(noisy, others), _joined(plain, others)
        if with_noise.noise_rate < rate / 2:
            return NoiseTest(likely=False, proven=False, clustered=False)
    gains = with_noise.log_likelihoods - without.log_likelihoods
    # A claim that over a third of the labels are wrong needs more proof, as ordered classes show.
    errors = SIGNIFICANT * max(2 * rate / (1 - rate), 1)
    proven = tested and holdout.sure_gain(gains, errors=errors) > 0
    # In clusters the two predict the labels alike. The tighter those are, the more the plain one
    # must lead by.
    allowance = 1 + SIGNIFICANT * (separation - _CLUSTERED) if clustered else 0
    ahead = holdout.sure_gain(gains, errors=-allowance) > 0
    # That most labels are wrong is not believed without proof.
    likely = proven or (ahead and rate < 1 / 2)
    return NoiseTest(likely=likely, proven=proven, clustered=clustered and likely)


def _has_categories(holdout: Holdout) -> bool:
    """Whether some column has few values. That makes clusters, however the classes overlap."""
    x, found = holdout.held.clipped.x, 0
    if isinstance(x, SparseRows):
        return True
    if len(x):
        x = dense(x[:: len(x) // 256 + 1])
        lowest, highest = x.aminmax(dim=0)
        rarer_end = torch.minimum((x == lowest).sum(0), (x == highest).sum(0))
        found = int(((lowest < highest) & (rarer_end > max(len(x) / 10, 2))).any())
    return holdout.ranks.count(found, x.device) > 0


def _joined(candidate: Candidate, others: Tensor) -> Calibration:
    """Calibrate a softmax's held-out scores together with other models'."""
    held = replace(candidate.held, scores=torch.cat([candidate.held.scores, others]))
    start = [0.7 * candidate.logit_scale, *[0.4] * len(others)]
    return calibrate(held, noisy=candidate.noise is not None, start=start)


def _length_logits(holdout: Holdout) -> Tensor:
    """Return the (classes, held-out rows) discriminant of the log distance from the centre."""
    clipped, folds, ranks = holdout.sample.clipped, holdout.folds, holdout.ranks
    logs = distances(clipped.x, clipped.mean, 1 / clipped.gain).clamp_min(1e-3).log()
    count, total, squares = ranks.sum(torch.stack([torch.ones_like(logs), logs, logs**2]).sum(1))
    deviation = (squares / count - (total / count) ** 2).clamp_min(1e-6).sqrt()
    values = ((logs - total / count) / deviation).to(folds.weights)
    sums = scatter_sum(folds.labels, (folds.weights * values[holdout.trained]).T, folds.classes)
    means = (ranks.sum(sums) / (folds.class_weights.T + MIN_CLASS_ROWS))[:, holdout.numbers]
    return means * (values[holdout.rows] - means / 2)
