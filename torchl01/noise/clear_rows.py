"""The rows that the default head keeps: those whose labels the label model clearly agrees with.

The label model separates them, so their hard-margin SVM exists, and it is a local minimiser of the
0/1 objective. Its boundaries run down the gaps that the other rows leave.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.fingerprint import first_of_equals, row_hashes
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.moments import FAR
from torchl01.linalg.products import scatter_sum
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.label_model import LabelModel


class ClearRows(NamedTuple):
    mask: Tensor
    coefficients: Tensor
    """The label model's, scaled so that the harmonic mean of those rows' margins is 1."""
    leads: Tensor
    """(rows,): each label's logit less the best other."""


def clear_rows(
    label_model: LabelModel, data: TrainingSet, extra_scores: Tensor | None
) -> ClearRows | None:
    """Return the rows that lead clearly for their label, or None unless two classes have some.

    `extra_scores`, (classes, rows), are added to the label model's.
    """
    outliers = far_outliers(label_model.clipped, data)
    clear = _select(label_model, label_model.coefficients, data, outliers, extra_scores)
    return clear or _after_lowering_the_winner(label_model, data, outliers)


def _by_class(values: Tensor, data: TrainingSet) -> Tensor:
    return data.ranks.sum(scatter_sum(data.labels, values, len(data.present)))


def _select(
    label_model: LabelModel,
    coefficients: Tensor,
    data: TrainingSet,
    outliers: Tensor | None,
    extra_scores: Tensor | None = None,
) -> ClearRows | None:
    """Keep the rows whose lead under these coefficients is more than their boundary's gap."""
    settings, labels = label_model.settings.clear_rows, data.labels
    leads, rivals = _leads(label_model, coefficients, labels, extra_scores)
    # A class that is never clearly ahead gets narrower gaps, the same on both their sides.
    winners = _by_class((leads > 0).to(leads), data).clamp_min(1)
    means = _by_class(leads.clamp(0, 4 * settings.clear_lead), data) / winners
    widest = float((means.max() / 2).clamp_max(settings.clear_lead))
    gaps = torch.where(means > 0, means / 2, widest).clamp(settings.min_gap_share * widest, widest)
    gaps = gaps.index_select(0, labels).minimum(gaps.index_select(0, rivals))
    if (lengths := label_model.clipped.lengths) is not None:
        # A short row leads by little, and without such rows the intercepts would drift.
        gaps *= lengths.clamp(settings.min_gap_share, 1)
    mask = leads > gaps
    if outliers is not None:
        mask &= ~outliers
    sizes = _by_class(mask.to(leads), data)
    if int((sizes > 0).sum()) < 2 or not coefficients[:, :-1].any():
        return None
    inverse_leads = data.ranks.sum(leads.reciprocal().masked_fill_(~mask, 0).sum())
    return ClearRows(
        mask=mask, coefficients=coefficients * (inverse_leads / sizes.sum()), leads=leads
    )


def _after_lowering_the_winner(
    label_model: LabelModel, data: TrainingSet, outliers: Tensor | None
) -> ClearRows | None:
    """Select rows although one class wins everywhere, since a constant head gives no gradient.

    The winner's score is lowered until the likeliest row of another class is clearly ahead, and
    all scores are sharpened to match.
    """
    settings, labels, ranks = label_model.settings.clear_rows, data.labels, data.ranks
    leads, _ = _leads(label_model, label_model.coefficients, labels)
    winner = _by_class((leads > 0).to(leads), data).argmax()
    others = labels != winner
    count = max(ranks.count(int(others.sum()), labels.device), 1)
    weight = count if data.weights is None else float(ranks.sum(data.weights[others].sum()))
    if weight < count * data.mean_weight / 2:
        return None  # The user asked for a constant, by weighting the others down.
    mean = float(ranks.sum(leads[others].sum())) / count
    above = ranks.largest(leads[others] - mean)
    spread = float(ranks.sum((leads[~others] + mean).abs().median().nan_to_num())) / ranks.size
    gap = max(above, spread) / 8
    if not gap > 0:
        return None
    lowered = label_model.coefficients.clone()
    lowered[winner, -1] += mean + above - 2 * gap
    sharpened = (lowered - lowered.mean(0)) * (settings.clear_lead / gap)
    clear = _select(label_model, sharpened, data, outliers)
    if clear is None:
        return None
    # Where the scores barely vary, that tips most rows over, and the constant is the better head.
    majority_kept = ranks.sum((clear.mask & ~others).sum()) / ranks.sum((~others).sum())
    return clear if majority_kept > settings.min_majority_share else None


def _leads(
    label_model: LabelModel, model: Tensor, labels: Tensor, extra: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each row's score for its label less the best other, and that other class."""
    leads, rivals = model.new_empty(len(labels)), torch.empty_like(labels, dtype=torch.int32)
    for part, scores in label_model.clipped.sweep(model, shrunk=False):
        if extra is not None:
            scores += extra[:, part]
        own = scores.gather(0, labels[None, part])[0]
        best, rivals[part] = scores.scatter_(0, labels[None, part], -torch.inf).max(0)
        torch.sub(own, best, out=leads[part])
    return leads, rivals


def far_outliers(clipped: ClippedRows, data: TrainingSet) -> Tensor | None:
    """A mask of the rows that lie far out, and far beyond their class; None if no row is far.

    Such a row's constraint is a wall: it alone could fix the sign of a weight. A class that lies
    far out as a whole has none.
    """
    if clipped.shrink is None or clipped.lengths is None:
        return None
    far = clipped.shrink < 1
    sums = torch.stack(
        [torch.ones_like(clipped.lengths), far, far * clipped.lengths.clamp_min(1).log()]
    )
    rows, far_rows, logs = data.ranks.sum(scatter_sum(data.labels, sums.T, len(data.present))).T
    usual = torch.where(2 * far_rows > rows, (logs / far_rows.clamp_min(1)).exp(), 0)
    return far & (clipped.lengths > FAR * usual[data.labels])


def without_repeats(rows: Tensor, data: TrainingSet) -> Tensor:
    """The mask less all but the first of equal rows, whose constraints would only tie with it."""
    index = rows.nonzero()[:, 0]
    first = index[first_of_equals(row_hashes(data.x)[index])]
    return torch.zeros_like(rows).index_fill_(0, first, True)
