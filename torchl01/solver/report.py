"""Between the solver's rows, classes and units and the user's."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchl01.linalg import precision
from torchl01.linalg.moments import working_dtype
from torchl01.solver import certificate
from torchl01.solver.certificate import Certificate
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result, Status

History = list[dict[str, Any]]


def load(problem: Problem, weight: Tensor, bias: Tensor) -> Tensor:
    """The model for a weight and bias shaped as a `Result`'s."""
    data, features = problem.data, problem.features
    weight, bias = weight.to(problem.device), bias.to(problem.device)
    if features.kernel is not None and data.index is not None:
        weight = weight[..., data.index]
    if data.num_classes == 2:
        return features.load(weight[None], bias[None])
    return features.load(weight[data.present], bias[data.present])


def kept_by(result: Result, data: TrainingSet) -> Tensor:
    """A mask of the rows that a result for these same labels did not give up."""
    kept = data.labels.new_ones(data.given_rows, dtype=torch.bool)
    kept.index_fill_(0, result.dropped.to(kept.device), False)
    return kept if data.index is None else kept[data.index]


def multipliers_of(problem: Problem, result: Result) -> tuple[Tensor, Tensor]:
    """The keys and multipliers of a result for these same labels."""
    data, width = problem.data, problem.margin.width
    places, values = (each.to(problem.device) for each in result._multipliers[:2])
    rows = places // data.num_classes if width > 1 else places
    rows = rows if data.index is None else torch.searchsorted(data.index, rows)
    rivals = torch.searchsorted(data.present, places % data.num_classes) if width > 1 else 0
    return rows * width + rivals, values.double() * problem.units


def _export(problem: Problem, model: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `load`. An absent class scores 1 below the mean, so it never wins."""
    data, features = problem.data, problem.features
    model = data.ranks.from_first(model)
    weight, bias = features.export(model)
    weight = weight.to(working_dtype(data.x))
    # Rounding the weight moves the scores of features with an offset; the bias takes that up.
    bias = (bias + (model - features.load(weight, bias))[:, -1]).to(weight.dtype)
    if features.kernel is not None and data.index is not None:
        weight = weight.new_zeros(len(weight), data.given_rows).index_copy_(1, data.index, weight)
    if data.num_classes == 2:
        return weight[0], bias[0]
    weight = weight.mean(0).repeat(data.num_classes, 1).index_copy_(0, data.present, weight)
    return weight, (bias.mean() - 1).repeat(data.num_classes).index_copy_(0, data.present, bias)


def constant(problem: Problem, history: History) -> Result:
    model, keys = problem.constant_model()[0], problem.labels[:0]
    return result(problem, model, keys, keys.double(), history, Status.CONSTANT)


def result(
    problem: Problem,
    model: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    history: History,
    otherwise: Status,
    free_intercept: bool = True,
) -> Result:
    """Round a model to the input's precision and check it. Failing, it gets `otherwise`."""
    data, features, width = problem.data, problem.features, problem.margin.width
    weight, bias = _export(problem, model)
    if not weight.isfinite().all() & bias.isfinite().all():
        raise ValueError(f"the weights overflow {weight.dtype}: rescale the features")
    used = multipliers.nonzero()[:, 0]
    keys, multipliers = keys[used], multipliers[used]
    found = check(problem, weight, bias, keys, multipliers, problem.row_ridges, free_intercept)
    status = Status.CERTIFIED if found else otherwise if weight.any() else Status.CONSTANT
    places, shape = data.given(keys // width), (data.given_rows, data.num_classes)
    if width > 1:
        places = places * data.num_classes + data.present[keys % width]
    values = multipliers / problem.units
    values = values if precision.has_float64(data.device) else values.float()
    several = isinstance(features.kernel, list)
    return Result(
        weight.to(data.device),
        bias.to(data.device),
        status,
        found.objective,
        found.residuals,
        len(history),
        problem.given_C,
        found.support,
        found.dropped,
        [line | {k: line[k] / problem.units for k in ("objective", "sigma")} for line in history],
        (places.to(data.device), values.to(data.device), shape if width > 1 else shape[:1]),
        features.kernel,
        features.mixture.to(data.device, weight.dtype) if several else None,
        _ridge_by_row(problem),
    )


def _ridge_by_row(problem: Problem) -> float | Tensor:
    """λ over each row's weight. A row that was left out has no multiplier, and gets λ."""
    data = problem.data
    if not problem.given_ridge or data.weights is None:
        return problem.given_ridge
    weights = data.weights
    if data.index is not None:
        weights = weights.new_ones(data.given_rows).index_copy_(0, data.index, weights)
    ridges = problem.given_ridge / weights
    return (ridges if precision.has_float64(data.device) else ridges.float()).to(data.device)


def check(
    problem: Problem,
    weight: Tensor,
    bias: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    ridge: float | Tensor,
    free_intercept: bool = True,
) -> Certificate:
    """The certificate in the user's rows and units, for multipliers and ridges in the solver's."""
    model, data = load(problem, weight, bias), problem.data
    found = certificate.check(problem, model, keys, multipliers, ridge, free_intercept)
    return replace(
        found,
        objective=found.objective / problem.units,
        support=data.given(found.support).to(data.device),
        dropped=data.given(found.dropped).to(data.device),
    )
