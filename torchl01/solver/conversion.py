"""Converting between the solver's rows, classes and units and those of the user's `Result`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg import precision
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.stored import dense
from torchl01.solver import certificate
from torchl01.solver.certificate import Certificate
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result, Status

History = list[dict[str, Any]]


def to_model(data: TrainingSet, feature_map: FeatureMap, weight: Tensor, bias: Tensor) -> Tensor:
    """Return the solver's model for a weight and a bias that are shaped as a `Result`'s."""
    weight, bias = weight.to(data.labels.device), bias.to(data.labels.device)
    if feature_map.kernel is not None and data.index is not None:
        weight = weight[..., data.index]
    if data.num_classes == 2:
        return feature_map.load(weight[None], bias[None])
    return feature_map.load(weight[data.present], bias[data.present])


def _from_model(problem: Problem, model: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `to_model`. An absent class scores 1 below the mean, so it never wins."""
    data, feature_map = problem.data, problem.feature_map
    model = data.ranks.from_first(model)
    weight, bias = feature_map.export(model)
    weight = weight.to(working_dtype(data.x))
    # Rounding the weight moves the scores of features with an offset; the bias takes that up.
    bias = (bias + (model - feature_map.load(weight, bias))[:, -1]).to(weight.dtype)
    if feature_map.kernel is not None and data.index is not None:
        weight = weight.new_zeros(len(weight), data.input_rows).index_copy_(1, data.index, weight)
    if data.num_classes == 2:
        return weight[0], bias[0]
    weight = weight.mean(0).repeat(data.num_classes, 1).index_copy_(0, data.present, weight)
    bias = (bias.mean() - 1).repeat(data.num_classes).index_copy_(0, data.present, bias)
    return weight, bias


def kept_rows_of(result: Result, data: TrainingSet) -> Tensor:
    """Return a mask of the rows that a result for these same labels did not give up."""
    kept = data.labels.new_ones(data.input_rows, dtype=torch.bool)
    return data.select(kept.index_fill_(0, result.dropped.to(kept.device), False))


def nonzero_multipliers(result: Result, data: TrainingSet) -> tuple[Tensor, Tensor, Tensor]:
    """Return the row in `data`, the rival's given class index and the value of each multiplier."""
    places, values = (each.to(data.x.device) for each in result._multipliers[:2])
    binary = data.num_classes == 2
    rows = places if binary else places // data.num_classes
    if data.index is not None:
        rows = torch.searchsorted(data.index, rows)
    rivals = 1 - data.labels[rows] if binary else places % data.num_classes
    return rows, rivals, values.double()


def keyed_multipliers(problem: Problem, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """Return the solver's keys and multipliers for ones that are shaped as a `Result`'s."""
    data = problem.data
    values = data.select(multipliers)
    if values.ndim == 2:
        values = values[:, data.present].scatter(1, data.labels[:, None], 0.0).flatten()
    keys = values.nonzero()[:, 0]
    return keys, values[keys] * problem.units


def constant_result(problem: Problem, history: History) -> Result:
    """Return the result that gives every row the heaviest class."""
    model, _ = problem.constant_model()
    keys = problem.labels[:0]
    return make_result(
        problem,
        model=model,
        keys=keys,
        multipliers=keys.double(),
        history=history,
        uncertified_status=Status.CONSTANT,
    )


def make_result(
    problem: Problem,
    *,
    model: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    history: History,
    uncertified_status: Status,
    free_intercept: bool = True,
) -> Result:
    """Round a model to the input's precision, check its certificate, and return the result."""
    data, feature_map = problem.data, problem.feature_map
    weight, bias = _from_model(problem, model)
    if not weight.isfinite().all() & bias.isfinite().all():
        raise ValueError(f"the weights overflow {weight.dtype}: rescale the features")
    used = multipliers.nonzero()[:, 0]
    keys, multipliers = keys[used], multipliers[used]
    checked = check(
        problem,
        weight=weight,
        bias=bias,
        keys=keys,
        multipliers=multipliers,
        ridge=problem.row_ridges,
        free_intercept=free_intercept,
    )
    if checked.certified:
        status = Status.CERTIFIED
    else:
        status = uncertified_status if weight.any() else Status.CONSTANT
    several_kernels = isinstance(feature_map.kernel, list)
    return Result(
        weight=weight.to(data.device),
        bias=bias.to(data.device),
        status=status,
        objective=checked.objective,
        residuals=checked.residuals,
        n_iter=len(history),
        C=problem.input_C,
        support=checked.support,
        dropped=checked.dropped,
        history=[
            line | {name: line[name] / problem.units for name in ("objective", "sigma")}
            for line in history
        ],
        _multipliers=_sparse_multipliers(problem, keys, multipliers),
        kernel=feature_map.kernel,
        kernel_weights=feature_map.mixture.to(data.device, weight.dtype)
        if several_kernels
        else None,
        ridge=_ridge_by_row(problem),
        costs=_costs_by_row(problem),
        labels=data.spread(data.present[data.labels], -1).to(data.device),
        _row_weights=_weights_by_row(data),
        _kernel_rows=_kernel_rows(problem, weight),
        _signed=data.signed,
        _label_dtype=data.label_dtype,
    )


def _to_input_device(values: Tensor, data: TrainingSet) -> Tensor:
    return (values if precision.has_float64(data.device) else values.float()).to(data.device)


def _sparse_multipliers(
    problem: Problem, keys: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return the flat places, the values and the shape of `Result.multipliers`."""
    data, width = problem.data, problem.margin.width
    places = data.input_positions(keys // width)
    shape: tuple[int, ...] = (data.input_rows,)
    if width > 1:
        places = places * data.num_classes + data.present[keys % width]
        shape = (data.input_rows, data.num_classes)
    return places.to(data.device), _to_input_device(multipliers / problem.units, data), shape


def _weights_by_row(data: TrainingSet) -> Tensor | None:
    """Return each given row's weight, with 0 for one that was left out; None if all are 1."""
    if data.weights is None and data.index is None:
        return None
    return _to_input_device(data.spread(data.row_weights, 0), data)


def _costs_by_row(problem: Problem) -> Tensor:
    """Return each given row's cost, with 0 for one that was left out."""
    data = problem.data
    if problem.input_costs is None and data.weights is None and data.index is None:
        return _to_input_device(problem.costs[:1] / problem.units, data).expand(data.input_rows)
    return _to_input_device(data.spread(problem.costs / problem.units, 0), data)


def _kernel_rows(problem: Problem, weight: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the given positions and the features of the rows that a kernel's scores need."""
    data, kernel = problem.data, problem.feature_map.kernel
    if kernel is None or isinstance(kernel, str):
        return None
    rows = data.select(torch.atleast_2d(weight).any(0)).nonzero()[:, 0]
    return data.input_positions(rows).to(data.device), dense(data.x[rows]).to(data.device)


def _ridge_by_row(problem: Problem) -> float | Tensor:
    """Return λ over each row's weight. A row that was left out has no multiplier, and gets λ."""
    data = problem.data
    if not problem.input_ridge or data.weights is None:
        return problem.input_ridge
    return _to_input_device(problem.input_ridge / data.spread(data.weights, 1), data)


def check(
    problem: Problem,
    *,
    weight: Tensor,
    bias: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    ridge: float | Tensor,
    checks_costs: bool = True,
    free_intercept: bool = True,
) -> Certificate:
    """Certify the user's weight and bias, given multipliers and ridges in the solver's units."""
    data = problem.data
    model = to_model(data, problem.feature_map, weight, bias)
    checked = certificate.check(
        problem,
        model,
        keys,
        multipliers,
        ridge,
        checks_costs=checks_costs,
        free_intercept=free_intercept,
    )
    return replace(
        checked,
        objective=checked.objective / problem.units,
        support=data.input_positions(checked.support).to(data.device),
        dropped=data.input_positions(checked.dropped).to(data.device),
    )
