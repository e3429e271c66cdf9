"""Warnings for fits that are correct as stated, but whose data makes them untrustworthy."""

import warnings

import torch
from torch import Tensor

from torchl01.data.columns import ColumnStatistics
from torchl01.data.scaling import covariance_sample
from torchl01.data.sparse_scaling import scaled_rows
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.moments import FAR, distances, far_distance
from torchl01.noise.judgement import Judgement
from torchl01.solver.result import FitWarning

_HARMLESS_FAR_SHARE = 0.02
"""A smaller share of very far rows does not sway a fit."""
_MEMORISED_SHARE = 0.3
"""A head cannot judge its rows if it holds this share of them on its margin, or passes this share
of the labels that are probably wrong."""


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
    far = lengths > FAR * far_distance(lengths, data.ranks.sum)
    count, total = data.ranks.sum(torch.stack([far, torch.ones_like(far)]).sum(1)).tolist()
    if count > _HARMLESS_FAR_SHARE * total:
        message = (
            f"{count / total:.0%} of the rows lie very far from the others, and can decide a fit "
            "with a given C: remove or normalise them, or leave C at None"
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def warn_if_memorised(scores: Tensor, labels: Tensor, judgement: Judgement | None) -> None:
    """Warn if a head has been fitted to these labels too closely to audit them."""
    if _looks_memorised(scores, labels, judgement):
        message = (
            "this head was fitted to these labels so closely that it passes wrong ones: "
            "torchl01.audit_labels(features, labels) judges each row out of sample"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def _looks_memorised(scores: Tensor, labels: Tensor, judgement: Judgement | None) -> bool:
    """Whether a head's scores of these rows show that it was bent to fit their labels.

    `judgement` is that of the head's training rows, which these may or may not be.
    """
    if judgement is not None and len(judgement.lead) == len(labels):
        rows = judgement.suspects
        wrong = (judgement.log_odds[rows] < 0).to(scores.device)
        alternative, rows = judgement.alternative[rows].to(scores.device), rows.to(scores.device)
        # On its own rows a head nearly always prefers the label, or else the judge's alternative.
        best = scores[rows].argmax(1)
        passed = best == labels[rows]
        if (~passed & (best != alternative)).sum() < _MEMORISED_SHARE * len(rows):
            return int((passed & wrong).sum()) > _MEMORISED_SHARE * int(wrong.sum()) + 1
    own, labelled = labels.clamp_min(0)[:, None], labels >= 0
    margins = scores.gather(1, own)[:, 0] - scores.scatter(1, own, -torch.inf).amax(1)
    on_margin = ((margins - 1).abs() < 0.01) & labelled
    return int(on_margin.sum()) > _MEMORISED_SHARE * int(labelled.sum()) + 2
