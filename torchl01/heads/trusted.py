"""Rows with trusted labels, and the choices that they settle for a tuned fit."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.arrays import as_tensor, computable, without_unit_axes
from torchl01.guide.opinion import Opinion
from torchl01.guide.skew import Correction
from torchl01.heads.calibration import fit_temperature
from torchl01.heads.tuned import begin_tuned, choose
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.products import some_chunks
from torchl01.solver import inputs
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.ranks import Ranks

_DISCOUNTS = (1.0, 1 / 4, 1 / 16)
_EVENINGS = (1.0, 1.6, 2.2)
"""Multiples of the offsets that make the shares even. A favoured label also takes over regions of
the features, and winning those back takes more than its share alone would ask."""
_TRIAL_TOL = 0.03
"""A trial is only scored, and needs no certificate."""
_DEFAULT_LEAD = 1.0
"""The log of the prior odds on what the labels alone would have chosen."""
_PRIOR_ROWS = 3
"""For each class, so many rows' worth of weight keeps the trusted rows' shares near the default."""


class Trusted(NamedTuple):
    """Those of all ranks, with the classes numbered as the training set's."""

    x: Tensor
    labels: Tensor


def trusted_rows(validation: Any, data: TrainingSet, ranks: Ranks, ignore_index: int) -> Trusted:
    """Check a (features, labels) pair. Rows of a class that no training row has are left out."""
    with ranks.failing_together():
        if not isinstance(validation, tuple | list) or len(validation) != 2:
            raise ValueError("validation must be a pair of features and labels")
        names, columns = ("validation's features", "validation's labels"), data.x.shape[1]
        x = without_unit_axes(as_tensor(validation[0], names[0]), 2).detach()
        y = without_unit_axes(as_tensor(validation[1], names[1]), 1).detach()
        if x.ndim != 2 or x.shape[1] != columns:
            raise ValueError(f"{names[0]} must have shape (rows, {columns}), not {tuple(x.shape)}")
        if y.shape != (len(x),):
            raise ValueError(f"{names[1]} must have shape ({len(x)},), not {tuple(y.shape)}")
        x = computable(x.to(data.x.device)).to(working_dtype(data.x))
        inputs.check_finite(x, names[0])
        classes = inputs.class_indices(y.to(x.device), names[1], data.num_classes, ignore_index)
    x, classes = ranks.concatenate(x), ranks.concatenate(classes)
    known = torch.isin(classes, data.present)
    if not known.any():
        raise ValueError("validation has no labelled row of a class that the training rows have")
    return Trusted(x[known], torch.searchsorted(data.present, classes[known]))


def scores_of(problem: Problem, model: Tensor, x: Tensor) -> Tensor:
    """A model's float64 (rows, width) scores on rows that are not the problem's own."""
    features, dtype = problem.features, working_dtype(problem.data.x)
    weight, bias = features.export(model)
    if features.kernel is None:
        return x.double() @ weight.T + bias
    basis = weight.any(0).nonzero()[:, 0]
    vectors, weight = problem.data.x[basis].to(dtype), weight[:, basis].to(dtype)
    kernels = features.kernel if isinstance(features.kernel, list) else [features.kernel]
    scores = bias.repeat(len(x), 1)
    for part in some_chunks(len(x), max(len(basis), len(weight))):
        for kernel, share in zip(kernels, features.mixture.tolist(), strict=True):
            if share and len(basis):
                scores[part] += share * kernel(x[part].to(dtype), vectors) @ weight.T
    return scores


def _log_likelihood(scores: Tensor, labels: Tensor) -> float:
    """Of the labels, at the temperature that suits them best."""
    scores, labels = scores.cpu(), labels.cpu()
    if scores.shape[1] == 1:
        scores = torch.cat([-scores / 2, scores / 2], 1)
    logs = (scores / fit_temperature(scores, labels)).log_softmax(1)
    return float(logs.gather(1, labels[:, None]).sum())


def _offsets_to_try(opinion: Opinion, trusted: Trusted) -> list[Tensor]:
    """For the labels' own shares, the default correction, the trusted rows', and even ones."""
    believed, default = opinion.judge.shares, opinion.correction.offsets
    if opinion.data.class_weighted:
        return [default]
    counts = torch.bincount(trusted.labels, minlength=len(believed)).to(believed)
    counts += _PRIOR_ROWS * len(believed) * opinion.beliefs.shares
    as_trusted, to_even = (
        (counts / counts.sum() / believed).log(),
        -(len(believed) * believed).log(),
    )
    return [default, torch.zeros_like(default), as_trusted, *(k * to_even for k in _EVENINGS)]


def settle(
    opinion: Opinion, features: FeatureMap, trusted: Trusted, ridge: float | None
) -> Opinion:
    """Correct the classes' shares and the ridge as the trusted rows ask.

    An SVM is fitted for each candidate. A hundred rows cannot pick the best of many, so the
    candidates are averaged, each by how likely it makes the trusted labels.
    """
    candidates, evidence = [], []
    discounts = _DISCOUNTS if ridge is None else (1.0,)
    for offsets in _offsets_to_try(opinion, trusted):
        shifted = opinion.corrected(Correction(offsets))
        for discount in discounts:
            trial = shifted.discounted(discount)
            if (choice := choose(trial, features, ridge)) is None:
                continue
            fit = begin_tuned(trial, features, choice, _TRIAL_TOL, None)
            while not fit.done:
                fit.step()
            scores = scores_of(fit.problem, fit.state.model, trusted.x)
            default = offsets is opinion.correction.offsets
            candidates.append(trial.correction)
            evidence.append(_log_likelihood(scores, trusted.labels) + _DEFAULT_LEAD * default)
    if not candidates:
        return opinion
    odds = torch.tensor(opinion.data.ranks.share(evidence)[0], device="cpu").softmax(0).tolist()
    offsets = torch.stack([p * each.offsets for p, each in zip(odds, candidates, strict=True)])
    discount = math.prod(each.discount**p for p, each in zip(odds, candidates, strict=True))
    return opinion.corrected(Correction(offsets.sum(0), discount))
