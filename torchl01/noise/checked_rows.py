"""Learning from checked rows how the labeller errs, and correcting the other rows by that.

Rules and language models err by region, so a noise matrix is not enough. A ridge regression from
the features to the true class is fitted on the checked rows. A small softmax then weighs it, left
one out, against the judge's scores and the given label. Its prior is to change nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.lbfgs import minimise
from torchl01.linalg.products import chunks_or_empty
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.softmax import softmax

_MAX_CHECKS = 1000
"""The regression is cubic in its rows. Further checked rows are still fitted."""
_LIKE_ROWS = 3
"""A correction fades where fewer checked rows lie in the same tenth of the audit's ranking."""
_MIN_KAPPA = 0.2
"""Labels that the judge believes are further above chance, unless they were picked as wrong."""
_PRIOR_PRECISION = 4.0
"""Of each number in the blend. With half of it, 30 checked rows can cost a point."""
_LOGITS_PER_UNIT = 3.0
"""What a probability or a regression's score of 1 counts for beside the judge's logits."""


class Beliefs(NamedTuple):
    """What the judge believes of every class."""

    logits: Tensor
    """(classes, rows): by the features alone, out of sample."""
    probabilities: Tensor
    """(classes, rows): by all that is known of each row, except a check of it."""
    settled: Tensor
    """(classes,): the share of the rows on which checked rows have had their say about each."""


def corrected_by_checks(
    beliefs: Beliefs, clipped: ClippedRows, data: TrainingSet, checks: Tensor
) -> Beliefs:
    """Correct the beliefs by the rows in a mask, which `representative_checks` gives.

    Only the classes that those rows have trade probability. Any other keeps its own.
    """
    assert data.earlier_labels is not None
    ranks, said, rows = data.ranks, data.earlier_labels, checks.nonzero()[:, 0]
    seen, truth = ranks.concatenate(data.labels[rows]).unique(return_inverse=True)
    if len(seen) < 2:
        return beliefs
    targets = one_hot(truth, len(seen)).T.to(beliefs.logits)
    regression, left_out = _regression(clipped, rows, targets)
    fitted = clipped.scores(regression)
    fitted[:, rows] = left_out[:, ranks.own_rows(len(rows))]
    total = ranks.count(len(said), said.device)
    mean_logits = ranks.sum(beliefs.logits.sum(1)) / total

    def inputs(part: Tensor | slice, *, with_labels: bool = True) -> tuple[Tensor, Tensor]:
        """Return the (4, seen classes, rows) scores to weigh, and the rows' labels as one-hot.

        A row without a label has the expected values of both.
        """
        logits = beliefs.logits[:, part]
        given = after = softmax(logits)
        if with_labels:
            own = said[part]
            given = given.where(own < 0, one_hot(own.clamp_min(0), len(logits)).T)
            after = beliefs.probabilities[:, part]
        scores = [
            (after[seen] / after[seen].sum(0)).clamp_min(1e-4).log(),
            (logits - mean_logits[:, None])[seen],
            _LOGITS_PER_UNIT * given[seen],
            _LOGITS_PER_UNIT * fitted[:, part],
        ]
        return torch.stack(scores), pad(given / 2, (0, 0, 0, 1), value=1.0)

    scores, given = (ranks.concatenate(each.movedim(-1, 0)).movedim(0, -1) for each in inputs(rows))
    blend = _fit_blend(scores, given, targets)
    strength = _coverage(beliefs.logits, data, rows)

    def corrected(probabilities: Tensor, *, with_labels: bool) -> Tensor:
        found = probabilities.clone()
        for part in chunks_or_empty(said, 4 * len(found), 1 << 20):
            before = probabilities[seen, part]
            after = softmax(_blended(blend, *inputs(part, with_labels=with_labels))) * before.sum(0)
            found[seen, part] = before.lerp(after, strength[part])
        return found

    settled = ranks.sum(beliefs.probabilities[seen].sum(0) @ strength) / total
    return Beliefs(
        logits=corrected(softmax(beliefs.logits), with_labels=False).clamp_min_(1e-26).log_(),
        probabilities=corrected(beliefs.probabilities, with_labels=True),
        settled=beliefs.settled.index_fill(0, seen, 1) * settled,
    )


def representative_checks(logits: Tensor, data: TrainingSet, columns: int) -> Tensor:
    """Mark the checked rows that may stand for others.

    Rows that were picked by their features or labels may, as suspects are. Rows that were picked
    for being right, or wrong, say nothing of the rest.
    """
    assert data.earlier_labels is not None
    said, checks, chance = data.earlier_labels, data.checked_rows, 1 / len(logits)
    changed, believed = (said >= 0) & (said != data.labels), logits.argmax(0) == said
    counts = torch.stack([changed, believed, believed & ~changed]) & checks
    changes, believed_rows, right = data.ranks.sum(counts.sum(1)).tolist()
    if not changes or (right + 1) / (believed_rows + 1) < chance + _MIN_KAPPA * (1 - chance):
        checks = checks & (said < 0)
    most = min(_MAX_CHECKS, (1 << 26) // columns)  # They are held dense.
    step = -(-int(data.ranks.sum(checks.sum())) // most)
    return checks & (checks.cumsum(0) % max(step, 1) == 0)


def _regression(clipped: ClippedRows, rows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Fit all ranks' (classes, rows) targets, under the ridge of highest marginal likelihood.

    Return the coefficients, and each of those rows' scores by a fit without it.
    """
    x = clipped.ranks.concatenate(clipped.subset(rows).to_dense())
    centred = (targets - targets.mean(1, keepdim=True)).double()
    values, vectors = torch.linalg.eigh((x @ x.T).double())
    ridges = torch.logspace(-1, 2, 13, dtype=values.dtype, device=values.device)
    variances, along = values.clamp_min(0) + ridges[:, None], centred @ vectors
    misfit = len(x) * (along.square().sum(0) / variances).sum(1).log() + variances.log().sum(1)
    inverse = 1 / variances[misfit.argmin()[None]]
    duals = (along * inverse) @ vectors.T
    left_out = centred - duals / (vectors.square() @ inverse[0])
    return pad(duals.to(x) @ x, (0, 1)), left_out.to(x)


def _blended(blend: Tensor, scores: Tensor, given: Tensor) -> Tensor:
    """Return logits: each kind of score times its factor, plus a term for each label and class.

    `blend` holds those factors and terms. At 0, the logits are the first scores.
    """
    factors, terms = blend[: len(scores), None, None], blend[len(scores) :].view(-1, len(given))
    return scores[0] + (factors * scores).sum(0) + terms @ given


def _fit_blend(scores: Tensor, given: Tensor, targets: Tensor) -> Tensor:
    """Return the likeliest blend, under a normal prior."""

    def evaluate(blend: Tensor) -> tuple[Tensor, Tensor]:
        logs = _blended(blend, scores, given).log_softmax(0)
        errors = logs.exp() - targets
        gradient = torch.cat([(scores * errors).sum((1, 2)), (errors @ given.T).flatten()])
        loss = _PRIOR_PRECISION / 2 * blend @ blend - (logs * targets).sum()
        return loss, gradient + _PRIOR_PRECISION * blend

    spreads = scores.var(1).sum(1), (given.square().sum(1) / len(targets)).repeat(len(targets))
    curvatures = _PRIOR_PRECISION + torch.cat(spreads) / 4
    start = torch.zeros_like(curvatures)
    return minimise(evaluate, lambda each: each / curvatures, start, evaluate(start), 1e-5, 100)[0]


def _coverage(logits: Tensor, data: TrainingSet, checks: Tensor) -> Tensor:
    """Return for each row, from 0 to 1, how far some checked rows are as suspect as it is.

    Checked rows that had no label were drawn at random, and so cover all rows alike.
    """
    assert data.earlier_labels is not None
    ranks, said = data.ranks, data.earlier_labels
    labels = said.where(said >= 0, logits.argmax(0))[None]
    leads = logits.gather(0, labels)[0] - logits.scatter(0, labels, -torch.inf).amax(0)
    everyone = ranks.concatenate(leads).sort().values
    places = torch.searchsorted(everyone, leads) / len(everyone)
    had_label = said[checks] >= 0
    covered = ranks.concatenate(places[checks[had_label]]).sort().values
    first, last = (torch.searchsorted(covered, places + side / 20) for side in (-1, 1))
    return (
        ((last - first + ranks.sum((~had_label).sum()) / 10) / _LIKE_ROWS).clamp_max(1).to(logits)
    )
