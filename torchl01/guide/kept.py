"""The rows that a certified head keeps: those whose labels the guide clearly agrees with.

The guide parts them, so their hard-margin SVM exists, and it is a local minimiser of the 0/1
objective. Its boundaries run down the gaps that the other rows leave, which are the guide's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.copies import fingerprints, first_of_equals
from torchl01.guide.search import Guide
from torchl01.guide.view import View
from torchl01.linalg.moments import FAR
from torchl01.linalg.products import scatter_sum
from torchl01.solver.inputs import TrainingSet

_CLEAR = 1.0
"""The lead, in logits, of a label that is clearly right. Accuracy is flat from 0.5 to 1.5."""
_THINNEST = 0.1
"""No gap is under this share of the widest, or a few rows would decide the norm."""
_LEAST_HELD = 0.95


class Kept(NamedTuple):
    rows: Tensor
    """A mask."""
    model: Tensor
    """The guide's, scaled so that the harmonic mean of those rows' margins is 1."""
    leads: Tensor
    """Of every row, in logits."""


def _leads(
    guide: Guide, model: Tensor, labels: Tensor, extra: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each row's score for its label less the best other, and that other class."""
    leads, rivals = model.new_empty(len(labels)), torch.empty_like(labels, dtype=torch.int32)
    for part, scores in guide.view.sweep(model, shrunk=False):
        if extra is not None:
            scores += extra[:, part]
        own = scores.gather(0, labels[None, part])[0]
        best, rivals[part] = scores.scatter_(0, labels[None, part], -torch.inf).max(0)
        torch.sub(own, best, out=leads[part])
    return leads, rivals


def strays(view: View, data: TrainingSet) -> Tensor | None:
    """A mask of the rows that lie far out, and far beyond their class; None if no row is far.

    Such a row's constraint is a wall: it alone could fix the sign of a weight. A class that lies
    far out as a whole has none.
    """
    if view.shrink is None or view.lengths is None:
        return None
    far = view.shrink < 1
    sums = torch.stack([torch.ones_like(view.lengths), far, far * view.lengths.clamp_min(1).log()])
    rows, far_rows, logs = data.ranks.sum(scatter_sum(data.labels, sums.T, len(data.present))).T
    usual = torch.where(2 * far_rows > rows, (logs / far_rows.clamp_min(1)).exp(), 0)
    return far & (view.lengths > FAR * usual[data.labels])


def kept_rows(guide: Guide, data: TrainingSet, extra: Tensor | None) -> Kept | None:
    """None if the guide cannot part even two rows. `extra` is added to its scores."""
    labels, ranks, classes, model = data.labels, data.ranks, len(data.present), guide.model
    far = strays(guide.view, data)

    def by_class(values: Tensor) -> Tensor:
        return ranks.sum(scatter_sum(labels, values, classes))

    def select(model: Tensor, extra: Tensor | None = None) -> Kept | None:
        leads, rivals = _leads(guide, model, labels, extra)
        # A class that is never clearly ahead gets narrower gaps, the same on both their sides.
        means = by_class(leads.clamp(0, 4 * _CLEAR)) / by_class((leads > 0).to(leads)).clamp_min(1)
        widest = float((means.max() / 2).clamp_max(_CLEAR))
        gaps = torch.where(means > 0, means / 2, widest).clamp(_THINNEST * widest, widest)
        gaps = gaps.index_select(0, labels).minimum(gaps.index_select(0, rivals))
        if (lengths := guide.view.lengths) is not None:
            # A short row leads by little, and without such rows the intercepts would drift.
            gaps *= lengths.clamp(_THINNEST, 1)
        rows = leads > gaps
        if far is not None:
            rows &= ~far
        sizes = by_class(rows.to(leads))
        if int((sizes > 0).sum()) < 2 or not model[:, :-1].any():
            return None
        inverses = ranks.sum(leads.reciprocal().masked_fill_(~rows, 0).sum())
        return Kept(rows, model * (inverses / sizes.sum()), leads)

    if (found := select(model, extra)) is not None:
        return found
    # One class wins everywhere. A constant head would give a backbone no gradient, so its score is
    # lowered until the likeliest row of another class is clearly ahead, and sharpened to match.
    leads = _leads(guide, model, labels)[0]
    winner = by_class((leads > 0).to(leads)).argmax()
    others = labels != winner
    count = max(ranks.count(int(others.sum()), labels.device), 1)
    weight = count if data.weights is None else float(ranks.sum(data.weights[others].sum()))
    if weight < count * data.mean_weight / 2:
        return None  # The user asked for it, by weighting the others down.
    mean = float(ranks.sum(leads[others].sum())) / count
    above = ranks.largest(leads[others] - mean)
    spread = float(ranks.sum((leads[~others] + mean).abs().median().nan_to_num())) / ranks.size
    if not (gap := max(above, spread) / 8) > 0:
        return None
    model = model.clone()
    model[winner, -1] += mean + above - 2 * gap
    found = select((model - model.mean(0)) * (_CLEAR / gap))
    if found is None:
        return None
    # Where the scores barely vary, that tips most rows over, and the constant is the better head.
    held = ranks.sum((found.rows & ~others).sum()) / ranks.sum((~others).sum())
    return found if held > _LEAST_HELD else None


def without_repeats(rows: Tensor, data: TrainingSet) -> Tensor:
    """The mask less all but the first of equal rows, whose constraints would only tie with it."""
    index = rows.nonzero()[:, 0]
    first = index[first_of_equals(fingerprints(data.x)[index])]
    return torch.zeros_like(rows).index_fill_(0, first, True)
