"""Converting between the solver's rows, classes and units and those of the user's `Result`."""

from typing import Any

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg import precision
from torchl01.linalg.stored import dense
from torchl01.solver.certificate import Certificate, Residuals, Verdicts
from torchl01.solver.fits import Fits, with_absent_classes_last
from torchl01.solver.problem import Problem
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result, Status, status_of


def to_model(data: TrainingSet, feature_map: FeatureMap, weight: Tensor, bias: Tensor) -> Tensor:
    """Return the solver's model for a weight and a bias that are shaped as a `Result`'s."""
    weight, bias = weight.to(data.labels.device), bias.to(data.labels.device)
    if feature_map.kernel is not None and data.index is not None:
        weight = weight[..., data.index]
    if data.num_classes == 2:
        return feature_map.load(weight[None, None], bias[None, None])
    return feature_map.load(weight[None, data.present], bias[None, data.present])


def _for_given_classes(problem: Problem, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """Shape one fit's weight and bias as a `Result`'s."""
    data = problem.data
    if problem.feature_map.kernel is not None and data.index is not None:
        weight = weight.new_zeros(len(weight), data.input_rows).index_copy_(1, data.index, weight)
    if data.num_classes == 2:
        return weight[0], bias[0]
    if len(data.present) == data.num_classes:
        return weight, bias
    weight, bias, present = (
        each.new_zeros(data.num_classes, *each.shape[1:]).index_copy_(0, data.present, each)
        for each in (weight, bias, data.present >= 0)
    )
    return with_absent_classes_last(weight, bias, present)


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
    return keys[None], values[None, keys] * problem.feature_map.scale**2


def certificate_of(verdicts: Verdicts, data: TrainingSet) -> Certificate:
    """Return the certificate of a batch of one."""
    numbers = torch.cat([verdicts.certified, verdicts.objective, verdicts.residuals[0]]).tolist()
    support, dropped = (
        data.input_positions(mask[0].nonzero()[:, 0]).to(data.device)
        for mask in (verdicts.support, verdicts.dropped)
    )
    return Certificate(
        certified=bool(numbers[0]),
        residuals=Residuals(*numbers[2:]),
        objective=numbers[1],
        support=support,
        dropped=dropped,
    )


def make_result(
    problem: Problem, fits: Fits, history: list[dict[str, Any]], uncertified_status: Status
) -> Result:
    """Return the result of a batch of one."""
    data, feature_map = problem.data, problem.feature_map
    weight, bias = _for_given_classes(problem, fits.weight[0], fits.bias[0])
    checked = certificate_of(fits.verdicts, data)
    status = status_of(checked.certified, constant=not weight.any(), otherwise=uncertified_status)
    kernel_weights = None
    if isinstance(feature_map.kernel, list):
        kernel_weights = feature_map.mixture.to(data.device, weight.dtype).clone()

    def by_given_row(values: Tensor, left_out: float) -> Tensor:
        return _to_input_device(data.spread(values, left_out), data)

    ridge: float | Tensor = problem.input_ridge
    if ridge and data.weights is not None:
        ridge = by_given_row(ridge / data.weights, problem.input_ridge)
    costs = problem.input_costs
    unweighted = data.weights is None and data.index is None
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
        history=history,
        _multipliers=_sparse_multipliers(data, fits),
        kernel=feature_map.kernel,
        kernel_weights=kernel_weights,
        ridge=ridge,
        costs=by_given_row(problem.input_C * data.row_weights if costs is None else costs, 0),
        labels=data.spread(data.present[data.labels], -1).to(data.device),
        _row_weights=None if unweighted else by_given_row(data.row_weights, 0),
        _kernel_rows=_kernel_rows(problem, weight),
        _signed=data.signed,
        _label_dtype=data.label_dtype,
    )


def _to_input_device(values: Tensor, data: TrainingSet) -> Tensor:
    return (values if precision.has_float64(data.device) else values.float()).to(data.device)


def _sparse_multipliers(data: TrainingSet, fits: Fits) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return the flat places, the values and the shape of `Result.multipliers`."""
    width, used = fits.weight.shape[1], fits.multipliers[0].nonzero()[:, 0]
    keys = fits.keys[0, used]
    places = data.input_positions(keys // width)
    shape: tuple[int, ...] = (data.input_rows,)
    if width > 1:
        places = places * data.num_classes + data.present[keys % width]
        shape = (data.input_rows, data.num_classes)
    return places.to(data.device), _to_input_device(fits.multipliers[0, used], data), shape


def _kernel_rows(problem: Problem, weight: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the given positions and the features of the rows that a kernel's scores need."""
    data, kernel = problem.data, problem.feature_map.kernel
    if kernel is None or isinstance(kernel, str):
        return None
    rows = data.select(torch.atleast_2d(weight).any(0)).nonzero()[:, 0]
    return data.input_positions(rows).to(data.device), dense(data.x[rows]).to(data.device)
