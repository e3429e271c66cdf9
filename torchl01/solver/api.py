"""The standalone solver and its certificate."""

from dataclasses import replace
from typing import Any, Literal

import torch.distributed as dist
from torch import Tensor

from torchl01.data.arrays import as_tensor
from torchl01.data.checks import check_count, check_positive, check_ridge
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import ClassWeight, TrainingSet, make_training_set
from torchl01.linalg.precision import full_precision
from torchl01.solver import conversion, paper
from torchl01.solver.autograd import result_with_gradient, solved_share_for, wants_gradient
from torchl01.solver.certificate import Certificate, check
from torchl01.solver.columns import Columns
from torchl01.solver.kernel.assembly import (
    MEMORY_MB,
    for_this_rank,
    gather_rows,
    is_precomputed,
    kernel_map,
)
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import Problem
from torchl01.solver.problems import SOLVED_SHARE, FeatureMap
from torchl01.solver.result import Result, warn_if_unusable
from torchl01.solver.single import AdmmRun

MethodName = Literal["path", "paper"]


def check_method(method: str, sigma: float | None, ridge: float | None) -> float | None:
    """Return σ if the method is the paper's, and None if it is the path."""
    if method == "paper":
        if ridge:
            raise ValueError("method='paper' has no ridge: use method='path'")
        return check_positive(1.0 if sigma is None else sigma, "sigma")
    if method != "path":
        raise ValueError(f"method must be 'path' or 'paper', not {method!r}")
    if sigma is not None:
        raise ValueError("sigma belongs to method='paper': the path sets its own")
    return None


def _feature_map(data: TrainingSet, kernel: Any, memory_mb: float) -> FeatureMap:
    return LinearMap(data.x, data.ranks) if kernel is None else kernel_map(data, kernel, memory_mb)


def _shaped(value: Any, name: str, data: TrainingSet, *shape: int) -> Tensor:
    """Return `value` as float64 on the rows' device, or raise unless it is finite and so shaped."""
    tensor = as_tensor(value, name).detach().to(data.x.device).double()
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf")
    return tensor


def _point(data: TrainingSet, kernel: Any, weight: Any, bias: Any) -> tuple[Tensor, Tensor]:
    """Check a weight and a bias that should be shaped as a `Result`'s."""
    classes = () if data.num_classes == 2 else (data.num_classes,)
    size = data.x.shape[1] if kernel is None else data.input_rows
    return _shaped(weight, "weight", data, *classes, size), _shaped(bias, "bias", data, *classes)


def solve(
    x: Any,
    y: Any,
    C: float = 1.0,
    *,
    ridge: float = 0.0,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    ignore_index: int = -100,
    kernel: Any = None,
    warm_start: Result | tuple[Any, Any] | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    method: MethodName = "path",
    sigma: float | None = None,
    memory_mb: float = MEMORY_MB,
    process_group: "dist.ProcessGroup | None" = None,
    progress: bool | None = None,
) -> Result:
    """Minimise ½‖w‖² + C·(the number of rows that miss the margin), on the device of `x`.

    If `x` requires a gradient, the weight and the bias of a certified fit pass one to it: for a
    linear model or a precomputed kernel, in one process.

    Args:
        x: (m, n) features of any real dtype, in the units in which the objective is meant. For a
            linear model they may be sparse.
        y: (m,) class indices; for two classes also booleans or -1/+1.
        C: The cost of giving up a row.
        ridge: A λ to add to the kernel's diagonal, which softens the margin: a kept row may then
            fall short of it by u, at a cost of ‖u‖²/2λ. 0 is the papers' problem.
        sample_weight: Multiplies each row's cost, and divides its ridge. 0 leaves the row out.
        class_weight: "balanced", or a weight for each class as a sequence or mapping.
        ignore_index: Rows with this label are left out.
        kernel: None for a linear model; a kernel's name, module or function; a list of them, whose
            weights are then learnt; or "precomputed" if `x` is the (m, m) kernel matrix.
        warm_start: An earlier result, or a (weight, bias) pair shaped as a result's.
        tol: The bound that a certified fit's residuals meet.
        max_iter: By default 500, or the paper's own limit with `method="paper"`.
        method: "path" is continuation in σ with an exact finish. "paper" is Algorithm 1 of the
            paper for this kind of kernel, as printed.
        sigma: The paper's fixed penalty σ, by default 1.
        memory_mb: The budget for kernel values.
        process_group: Fit on the rows of all its ranks, each of which passes its own.
        progress: Whether to show a bar. By default, on a terminal once a fit takes a while.
    """
    C, tol, ridge = check_positive(C, "C"), check_positive(tol, "tol"), check_ridge(ridge)
    sigma = check_method(method, sigma, ridge)
    max_iter = None if max_iter is None else check_count(max_iter, "max_iter")
    if warm_start is not None and sigma is not None:
        raise ValueError("method='paper' starts where the paper does, and takes no warm_start")
    if process_group is not None and is_precomputed(kernel):
        raise ValueError("a precomputed kernel cannot be spread over a process group")
    differentiable = wants_gradient(x) and process_group is None and sigma is None
    differentiable &= kernel is None or is_precomputed(kernel)
    with full_precision():
        ranks = Ranks(process_group)
        data = make_training_set(
            x, y, sample_weight, class_weight, ranks=ranks, ignore_index=ignore_index
        )
        data = given = data if kernel is None else gather_rows(data)
        columns = Columns.in_use(data.x, ranks) if sigma is None else Columns()
        data = replace(data, x=columns.of_rows(data.x))
        problem = Problem(
            data=data,
            feature_map=_feature_map(data, kernel, memory_mb),
            input_C=C,
            tol=tol,
            input_ridge=ridge,
            solved_share=solved_share_for(x) if differentiable else SOLVED_SHARE,
        )
        if isinstance(warm_start, Result):
            warm_start = (warm_start.weight, warm_start.bias)
        start = None
        if warm_start is not None:
            weight, bias = _point(given, kernel, *warm_start)
            start = conversion.to_model(data, problem.feature_map, columns.of_weight(weight), bias)
        if sigma is None:
            with data.ranks.releasing_peers_on_error():
                result = columns.restore(AdmmRun.begin(problem, max_iter, start).run(progress))
        else:
            result = paper.solve(problem, sigma, max_iter)
    warn_if_unusable(result, paper=sigma is not None)
    if differentiable:
        return result_with_gradient(x, result, data)
    return for_this_rank(result, data)


def certify(
    x: Any,
    y: Any,
    weight: Result | Any,
    bias: Any = None,
    multipliers: Any = None,
    C: float | None = None,
    *,
    ridge: Any = None,
    costs: Any = None,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    ignore_index: int = -100,
    kernel: Any = None,
    kernel_weights: Any = None,
    tol: float = 1e-3,
) -> Certificate:
    """Check whether a point is a local minimiser of `solve`'s objective, to within `tol`.

    `certify(x, y, result)` takes the point from a `Result`, along with its costs, ridge, kernel and
    row weights, unless others are given here. Any other point is given as `weight`, `bias`,
    `multipliers` (all ≥ 0) and `kernel_weights`, shaped as a `Result`'s; C is then 1 by default.

    The other arguments are `solve`'s. A `ridge` that is a number is divided by each row's weight.
    One of shape (m,) gives each row's own, as `Result.ridge` does. C enters the objective, but not
    the verdict. `costs`, of shape (m,), take its place, and under a ridge they do enter the
    verdict: every row must then be kept or given up as its cost asks.
    """
    column_scale = None
    if isinstance(result := weight, Result):
        if bias is not None or multipliers is not None:
            raise TypeError("a Result has its own bias and multipliers: name the other arguments")
        weight, bias, multipliers = result.weight, result.bias, result.multipliers
        if costs is None and C is None and sample_weight is None and class_weight is None:
            costs = result.costs
        C = result.C if C is None else C
        ridge = result.ridge if ridge is None else ridge
        kernel = result.kernel if kernel is None else kernel
        kernel_weights = result.kernel_weights if kernel_weights is None else kernel_weights
        if sample_weight is None and class_weight is None:
            sample_weight = result._row_weights
        if (column_scale := result.column_scale) is not None:
            weight = weight / column_scale
    elif bias is None or multipliers is None:
        raise TypeError("certify needs a Result, or a weight, a bias and multipliers")
    C, tol = check_positive(1.0 if C is None else C, "C"), check_positive(tol, "tol")
    ridge = 0.0 if ridge is None else ridge
    with full_precision():
        data = make_training_set(
            x,
            y,
            sample_weight,
            class_weight,
            ranks=Ranks(),
            ignore_index=ignore_index,
            num_classes=max(as_tensor(bias, "bias").numel(), 2),
        )
        data = data if kernel is None else gather_rows(data)
        if column_scale is not None:
            data = replace(data, x=data.x * column_scale.to(data.x.device))
        feature_map = _feature_map(data, kernel, MEMORY_MB)
        if isinstance(kernel, list | tuple):
            if kernel_weights is None:
                raise ValueError("a list of kernels needs its kernel_weights")
            mixture = _shaped(kernel_weights, "kernel_weights", data, len(kernel))
            if (mixture < 0).any() or abs(float(mixture.sum()) - 1) > tol:
                raise ValueError("kernel_weights must be >= 0 and sum to 1")
            feature_map.mixture = mixture
        if as_tensor(ridge, "ridge").ndim:
            ridges = _shaped(ridge, "ridge", data, data.input_rows)
            if (ridges < 0).any():
                raise ValueError("ridge must be at least 0 for every row")
            ridges = data.select(ridges)
        else:
            ridges = check_ridge(ridge) / data.row_weights
        if costs is not None:
            costs = as_tensor(costs, "costs").detach().to(data.x.device).double()
            if costs.shape != (data.input_rows,) or not (costs >= 0).all():
                raise ValueError(f"costs must be {data.input_rows} numbers >= 0, one for each row")
            costs = data.select(costs)
        problem = Problem(
            data=data,
            feature_map=feature_map,
            input_C=C,
            input_ridge=float(ridges.max()),
            input_costs=costs,
            tol=tol,
        )
        classes = () if data.num_classes == 2 else (data.num_classes,)
        values = _shaped(multipliers, "multipliers", data, data.input_rows, *classes)
        verdicts = check(
            replace(problem.as_problems, ridges=ridges[None] / feature_map.scale**2),
            conversion.to_model(data, feature_map, *_point(data, kernel, weight, bias)),
            *conversion.keyed_multipliers(problem, values),
            checks_costs=costs is not None,
        )
        return conversion.certificate_of(verdicts, data)
