"""Warnings for fits that are correct as stated, but whose data makes them untrustworthy."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.data.columns import ColumnStatistics
from torchl01.data.scaling import ScaledRows, covariance_sample
from torchl01.data.sparse_scaling import scaled_rows
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.moments import distances, far_distance
from torchl01.noise.quality import LabelQuality
from torchl01.solver.result import FitWarning
from torchl01.solver.settings import LinearSettings


@dataclass(frozen=True)
class WarningThresholds:
    very_far_factor: float = 4
    """A row at so many times the distance of a far one can decide a fit."""
    max_far_share: float = 0.02
    """A smaller share of such rows does no harm."""
    max_on_margin_share: float = 1 / 3
    """With more rows on its margin, a head holds too many in place to judge them."""
    max_missed_share: float = 0.25
    """Of the labels that are probably wrong, a head may pass this share without a warning."""
    own_rows_agreement: float = 0.8
    """Suspects on which a head agrees less with the label model are not its training rows."""


_THRESHOLDS = WarningThresholds()


def warn_if_signal_hidden(data: TrainingSet) -> None:
    """Warn if large columns hide the informative ones from a fit that uses raw distances."""
    if ColumnStatistics.of(data).large_columns_hide_signal():
        message = (
            "a few columns are far larger than others that tell the classes apart, and this fit "
            "sees little else: standardise the columns"
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def warn_if_many_far(data: TrainingSet) -> None:
    """Warn of many outliers, which sway a fit that has no label model to set them aside."""
    rows = scaled_rows(data.x[covariance_sample(data.x, data.ranks)], data.ranks)
    if not rows.has_far_rows:
        return
    lengths = distances(rows.x, rows.mean, rows.scale)
    far = lengths > _THRESHOLDS.very_far_factor * far_distance(lengths, data.ranks.sum)
    count, total = data.ranks.sum(torch.stack([far, torch.ones_like(far)]).sum(1)).tolist()
    if count > _THRESHOLDS.max_far_share * total:
        message = (
            f"{count / total:.0%} of the rows lie very far from the others, and can decide a fit "
            "with a given C: remove or normalise them, or leave C at None"
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def warn_if_mixed_units(columns: ColumnStatistics) -> None:
    """Warn of columns in mixed units, which the label model evens out and a hard margin cannot."""
    if columns.in_mixed_units():
        message = (
            "the columns are in very different units, which makes a certified fit slow and "
            "inaccurate: standardise them, or use L01SVMHeadCV"
        )
        warnings.warn(message, FitWarning, stacklevel=6)


def warn_if_one_column_dwarfs(rows: ScaledRows, classes: int, settings: LinearSettings) -> None:
    """Warn if a column is so large that only Newton's method can solve a large linear fit."""
    if (
        classes * (rows.x.shape[1] + 1) > settings.small_hessian
        and rows.imbalance > settings.dwarfing_ratio
    ):
        message = (
            f"a column is {rows.imbalance:.0e} times as large as the usual one, which makes a "
            "certified fit slow: standardise the columns"
        )
        warnings.warn(message, FitWarning, stacklevel=6)


def warn_if_memorised(scores: Tensor, labels: Tensor, quality: LabelQuality | None) -> None:
    """Warn if a head has been fitted to these labels too closely to audit them."""
    if _looks_memorised(scores, labels, quality):
        message = (
            "this head was fitted to these labels so closely that it passes wrong ones: "
            "torchl01.audit_labels(features, labels) judges each row out of sample"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def _looks_memorised(scores: Tensor, labels: Tensor, quality: LabelQuality | None) -> bool:
    """Whether a head's scores of these rows show that it was bent to fit their labels.

    `quality` is that on the head's training rows, which these may or may not be.
    """
    own = labels.clamp_min(0)[:, None]
    margins = scores.gather(1, own)[:, 0] - scores.scatter(1, own, -torch.inf).amax(1)
    if quality is not None and len(quality.log_prob_correct) == len(labels):
        rows = quality.suspects.to(scores.device)
        likely = quality.log_prob_correct.to(scores.device)[rows].exp() < 0.5
        # On its own rows a head still prefers the label model's suggestion, or else the label.
        best = scores[rows].argmax(1)
        passed = best == labels[rows]
        agreeing = (passed | (best == quality.suggested.to(best))).sum()
        if agreeing > _THRESHOLDS.own_rows_agreement * len(rows):
            allowed = _THRESHOLDS.max_missed_share * int(likely.sum()) + 1
            return int((passed & likely).sum()) > allowed
    labelled = labels >= 0
    on_margin = ((margins - 1).abs() < 0.01) & labelled
    return int(on_margin.sum()) > _THRESHOLDS.max_on_margin_share * int(labelled.sum()) + 2
