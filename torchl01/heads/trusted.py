"""Rows with trusted labels, and the choices that they settle for a fit."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.data.arrays import as_features, as_tensor, computable, without_unit_axes
from torchl01.data.checks import check_finite, class_indices
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.heads.probabilities import fit_temperature
from torchl01.heads.records import FitOptions
from torchl01.heads.weighing import counted_once, judged_weighing, start_from_label_model
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.products import project
from torchl01.linalg.stored import Matrix, dense
from torchl01.noise.judge import Judge
from torchl01.noise.skew import SkewCorrection
from torchl01.solver.prediction import kernel_scores
from torchl01.solver.problem import Problem
from torchl01.solver.problems import FeatureMap
from torchl01.solver.single import AdmmRun

_COST_FACTORS = (1.0, 1 / 4, 1 / 16)
"""The factors on C to try. Held-out labels with a pattern of errors only ever ask too much."""
_EVENINGS = (1.0, 1.6, 2.2)
"""Multiples of the offsets that make the classes' shares even. A favoured label also takes over
regions of the features, and winning those back takes more than its share alone would ask."""
_TRIAL_ITERATIONS = 4
"""A trial is only scored, and its scores have settled by then."""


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


def _score_other_rows(problem: Problem, model: Tensor, x: Matrix) -> Tensor:
    """A model's float64 (rows, width) scores on rows that are not the problem's own."""
    feature_map, dtype = problem.feature_map, working_dtype(problem.data.x)
    weight, bias = feature_map.export(model[0])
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


def _offsets_to_try(judge: Judge, trusted: TrustedRows) -> list[Tensor]:
    """Return offsets of the classes' logits: first the judge's own, then ones for other shares.

    Those are the labels' own shares, the trusted rows', and even ones.
    """
    shares, default = judge.logits.class_shares, judge.skew().offsets
    if judge.data.class_weighted:
        return [default]
    counts = torch.bincount(trusted.labels, minlength=len(shares)).to(shares)
    counts += (
        3 * len(shares) * (shares.log() + default).softmax(0)
    )  # A few rows a class as a prior.
    to_trusted = (counts / counts.sum() / shares).log()
    to_even = -(len(shares) * shares).log()
    return [default, torch.zeros_like(default), to_trusted, *(each * to_even for each in _EVENINGS)]


def correction_by_trusted_rows(
    options: FitOptions, judge: Judge, feature_map: FeatureMap, trusted: TrustedRows, unit: float
) -> SkewCorrection:
    """Return the correction of the classes' shares and of the ridge that the trusted rows ask for.

    An SVM is fitted roughly for each candidate. A hundred rows cannot pick the best of many, so the
    candidates are averaged, each by how likely it makes the trusted labels.
    """
    all_offsets, candidates, evidence = _offsets_to_try(judge, trusted), [], []
    # Each trial starts from the last one of its factor.
    starts = dict.fromkeys(_COST_FACTORS, start_from_label_model(judge, feature_map))
    for offsets in all_offsets:
        judgement = judge.judgement(SkewCorrection(offsets))
        data = counted_once(judge.data, judgement)
        for factor in _COST_FACTORS[: 1 if options.ridge else None]:
            candidate = SkewCorrection(offsets, cost_factor=factor)
            weighing = judged_weighing(judge, judgement, candidate, unit)
            if options.ridge:
                weighing = weighing._replace(ridge=options.ridge * feature_map.scale**2)
            problem = weighing.problem(options, data, feature_map)
            run = AdmmRun.begin(problem, _TRIAL_ITERATIONS, starts[factor])
            while not run.done:
                run.step()
            starts[factor] = run.model
            scores = _score_other_rows(problem, run.model, trusted.x)
            # The prior odds of the judge's own choice are e to 1.
            evidence.append(_log_likelihood(scores, trusted.labels) + (offsets is all_offsets[0]))
            candidates.append(candidate)
    evidence = judge.data.ranks.all_gather(evidence)[0]  # So that the ranks agree to the bit.
    weights = torch.tensor(evidence, device="cpu").softmax(0).tolist()
    weighted = list(zip(weights, candidates, strict=True))
    return SkewCorrection(
        offsets=torch.stack([weight * each.offsets for weight, each in weighted]).sum(0),
        cost_factor=math.prod(each.cost_factor**weight for weight, each in weighted),
    )
