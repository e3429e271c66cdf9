"""Warnings for answers that are right as stated, and still not to be trusted."""

import warnings

import torch
from torch import Tensor

from torchl01.guide.columns import Columns
from torchl01.guide.verdict import Verdict
from torchl01.linalg.moments import distances, reach
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.linear.feature_map import DWARFING, SMALL_HESSIAN
from torchl01.solver.linear.rows import Rows, covariance_sample
from torchl01.solver.result import FitWarning

_LEAST_MEMORISED = 1 / 3
"""If this share of rows sits on the margin, a head holds too many in place to judge them."""
_VERY_FAR, _MOST_FAR = 4, 0.02
"""In units of the distance at which a row is far, and the share of such rows that does no harm."""
_MOST_MISSED = 0.25
"""Of the labels that are probably wrong, a head may pass this share without a warning."""


def warn_if_drowned(data: TrainingSet) -> None:
    """For a fit that takes the columns' relative sizes at face value."""
    if Columns.of(data).drown_the_signal():
        message = (
            "a few columns are far larger than others that tell the classes apart, and this fit "
            "sees little else: standardise the columns"
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def warn_if_many_far(data: TrainingSet) -> None:
    """For a fit that has no guide to set far rows aside. Its convex start gives way to them."""
    rows = Rows(data.x[covariance_sample(data.x, data.ranks)], data.ranks)
    if not rows.has_far_rows:
        return
    lengths = distances(rows.x, rows.mean, rows.scale)
    far = lengths > _VERY_FAR * reach(lengths, data.ranks.sum)
    count, total = data.ranks.sum(torch.stack([far, torch.ones_like(far)]).sum(1)).tolist()
    if count > _MOST_FAR * total:
        message = (
            f"{count / total:.0%} of the rows lie very far from the others, and can decide a fit "
            "with a given C: remove or normalise them, or leave C at None"
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def warn_if_mixed_units(columns: Columns) -> None:
    """For a fit whose guide evens out the columns, while its margin cannot."""
    if columns.in_mixed_units():
        message = (
            "the columns are in very different units, which makes a certified fit slow and "
            "inaccurate: standardise them, or use L01SVMHeadCV"
        )
        warnings.warn(message, FitWarning, stacklevel=6)


def warn_if_dwarfed(rows: Rows, classes: int) -> None:
    """For a linear fit in which a column is so large that only Newton's method can solve it."""
    if classes * (rows.x.shape[1] + 1) > SMALL_HESSIAN and rows.imbalance > DWARFING:
        message = (
            f"a column is {rows.imbalance:.0e} times as large as the usual one, which makes a "
            "certified fit slow: standardise the columns"
        )
        warnings.warn(message, FitWarning, stacklevel=6)


def warn_if_memorised(scores: Tensor, labels: Tensor, verdict: Verdict | None) -> None:
    if _looks_memorised(scores, labels, verdict):
        message = (
            "this head was fitted to these labels so closely that it passes wrong ones: "
            "torchl01.audit_labels(features, labels) judges each row out of sample"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def _looks_memorised(scores: Tensor, labels: Tensor, verdict: Verdict | None) -> bool:
    """Whether a head's scores of these rows show that it was bent to fit their labels.

    `verdict` is that on the head's training rows, which these may or may not be.
    """
    own = labels.clamp_min(0)[:, None]
    margins = scores.gather(1, own)[:, 0] - scores.scatter(1, own, -torch.inf).amax(1)
    if verdict is not None and len(verdict.log_right) == len(labels):
        rows = verdict.suspects.to(scores.device)
        likely = verdict.log_right.to(scores.device)[rows].exp() < 0.5
        # On its own rows a head still prefers the guide's suggestion, or else the label.
        best = scores[rows].argmax(1)
        passed = best == labels[rows]
        if (passed | (best == verdict.suggested.to(best))).sum() > 0.8 * len(rows):
            return int((passed & likely).sum()) > _MOST_MISSED * int(likely.sum()) + 1
    on_margin = ((margins - 1).abs() < 0.01) & (labels >= 0)
    return int(on_margin.sum()) > _LEAST_MEMORISED * int((labels >= 0).sum()) + 2
