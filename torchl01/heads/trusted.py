"""Rows with trusted labels, and the choices that they settle for a tuned fit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.data.arrays import as_features, as_tensor, computable, without_unit_axes
from torchl01.data.checks import check_finite, class_indices
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.heads.probabilities import fit_temperature
from torchl01.heads.records import FitOptions
from torchl01.heads.settings import TrustedSettings
from torchl01.heads.soft_margin import begin_from, begin_soft_margin, choose_soft_margin
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.products import project
from torchl01.linalg.stored import Matrix, dense
from torchl01.noise.analysis import LabelAnalysis
from torchl01.noise.skew import SkewCorrection
from torchl01.solver.admm import AdmmRun
from torchl01.solver.prediction import kernel_scores
from torchl01.solver.problem import FeatureMap, Problem


class TrustedRows(NamedTuple):
    """The trusted rows of all ranks, with the classes numbered as the training set's."""

    x: Matrix
    labels: Tensor


def check_trusted_rows(
    validation: Any, data: TrainingSet, ranks: Ranks, ignore_index: int
) -> TrustedRows:
    """Check a (features, labels) pair. Rows of a class that no training row has are left out."""
    with ranks.failing_together():
        if not isinstance(validation, tuple | list) or len(validation) != 2:
            raise ValueError("validation must be a pair of features and labels")
        names, columns = ("validation's features", "validation's labels"), data.x.shape[1]
        x = as_features(validation[0], names[0])
        y = without_unit_axes(as_tensor(validation[1], names[1]), 1).detach()
        if x.ndim != 2 or x.shape[1] != columns:
            raise ValueError(f"{names[0]} must have shape (rows, {columns}), not {tuple(x.shape)}")
        if y.shape != (len(x),):
            raise ValueError(f"{names[1]} must have shape ({len(x)},), not {tuple(y.shape)}")
        x = computable(x.to(data.x.device)).to(working_dtype(data.x))
        check_finite(x, names[0])
        classes = class_indices(y.to(x.device), names[1], data.num_classes, ignore_index)
    if ranks.size > 1:  # Trusted rows are few, so sparse ones may travel dense.
        x, classes = ranks.concatenate(dense(x)), ranks.concatenate(classes)
    known = torch.isin(classes, data.present)
    if not known.any():
        raise ValueError("validation has no labelled row of a class that the training rows have")
    return TrustedRows(x[known], torch.searchsorted(data.present, classes[known]))


def score_other_rows(problem: Problem, model: Tensor, x: Matrix) -> Tensor:
    """A model's float64 (rows, width) scores on rows that are not the problem's own."""
    feature_map, dtype = problem.feature_map, working_dtype(problem.data.x)
    weight, bias = feature_map.export(model)
    if feature_map.kernel is None:
        return project(x.to(torch.float64), weight) + bias
    basis = weight.any(0).nonzero()[:, 0]
    return bias + kernel_scores(
        dense(x).to(dtype),
        kernels=feature_map.kernel
        if isinstance(feature_map.kernel, list)
        else [feature_map.kernel],
        shares=feature_map.mixture.tolist(),
        vectors=dense(problem.data.x[basis]),
        weight=weight[:, basis].to(dtype),
    )


def _log_likelihood(scores: Tensor, labels: Tensor) -> float:
    """Return the log-likelihood of the labels, at the temperature that suits them best."""
    scores, labels = scores.cpu(), labels.cpu()
    if scores.shape[1] == 1:
        scores = torch.cat([-scores / 2, scores / 2], 1)
    logs = (scores / fit_temperature(scores, labels)).log_softmax(1)
    return float(logs.gather(1, labels[:, None]).sum())


def _offsets_to_try(
    analysis: LabelAnalysis, trusted: TrustedRows, settings: TrustedSettings
) -> list[Tensor]:
    """Return offsets of the classes' logits: first the default, then ones for other shares.

    Those are the labels' own shares, the trusted rows', and even ones.
    """
    shares, default = analysis.logits.class_prior, analysis.correction.offsets
    if analysis.data.class_weighted:
        return [default]
    counts = torch.bincount(trusted.labels, minlength=len(shares)).to(shares)
    counts += settings.prior_rows_per_class * len(shares) * analysis.posterior.class_prior
    to_trusted = (counts / counts.sum() / shares).log()
    to_even = -(len(shares) * shares).log()
    evened = [multiple * to_even for multiple in settings.evenings]
    return [default, torch.zeros_like(default), to_trusted, *evened]


def _trial_fits(
    options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap, all_offsets: list[Tensor]
) -> Iterator[tuple[SkewCorrection, AdmmRun]]:
    """Fit an SVM roughly for each of the offsets, under each factor on C.

    The first offsets' fits start from the label model. A later one starts from the last fit with
    its factor, whose working set is nearly its own, and takes only a few iterations.
    """
    settings = options.settings.trusted
    options = replace(options, tol=settings.trial_tol, max_iter=None)
    warm_options = replace(options, max_iter=settings.trial_iterations)
    last_models: dict[float, Tensor] = {}
    for offsets in all_offsets:
        shifted = analysis.corrected(SkewCorrection(offsets=offsets))
        for cost_factor in (1.0,) if options.ridge else settings.cost_factors:
            trial = shifted.with_cost_factor(cost_factor)
            setup = choose_soft_margin(options, trial, feature_map)
            if setup is None:
                continue
            if cost_factor in last_models:
                start = last_models[cost_factor]
                run = begin_from(start, warm_options, trial.data, feature_map, setup)
            else:
                run = begin_soft_margin(options, trial, feature_map, setup)
            while not run.done:
                run.step()
            last_models[cost_factor] = run.state.model
            yield trial.correction, run


def correct_by_trusted_rows(
    options: FitOptions, analysis: LabelAnalysis, feature_map: FeatureMap, trusted: TrustedRows
) -> LabelAnalysis:
    """Correct the classes' shares and the ridge as the trusted rows ask.

    An SVM is fitted for each candidate. A hundred rows cannot pick the best of many, so the
    candidates are averaged, each by how likely it makes the trusted labels.
    """
    settings = options.settings.trusted
    all_offsets = _offsets_to_try(analysis, trusted, settings)
    candidates, evidence = [], []
    for candidate, run in _trial_fits(options, analysis, feature_map, all_offsets):
        scores = score_other_rows(run.problem, run.state.model, trusted.x)
        prior = settings.default_log_odds if candidate.offsets is all_offsets[0] else 0.0
        candidates.append(candidate)
        evidence.append(_log_likelihood(scores, trusted.labels) + prior)
    if not candidates:
        return analysis
    evidence = analysis.data.ranks.all_gather(evidence)[0]  # So that the ranks agree to the bit.
    weighted = list(
        zip(torch.tensor(evidence, device="cpu").softmax(0).tolist(), candidates, strict=True)
    )
    offsets = torch.stack([weight * each.offsets for weight, each in weighted]).sum(0)
    cost_factor = math.prod(each.cost_factor**weight for weight, each in weighted)
    return analysis.corrected(SkewCorrection(offsets=offsets, cost_factor=cost_factor))
