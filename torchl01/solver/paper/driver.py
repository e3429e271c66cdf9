"""Runs the algorithm of the paper that suits the kernel, and certifies where it stops."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.kernels import Linear
from torchl01.linalg.moments import working_dtype
from torchl01.solver import conversion
from torchl01.solver.fits import rounded_and_checked
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.paper import kernel, linear, mkl
from torchl01.solver.paper.iterate import Iterate
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result, Status


def _check_scope(data: TrainingSet) -> None:
    """Raise for anything that the papers' algorithms do not cover."""
    if data.ranks.size > 1 or data.own is not None:
        beyond = "a process group"
    elif data.num_classes != 2:
        beyond = f"{data.num_classes} classes, only two"
    elif data.weights is not None and bool((data.weights != 1).any()):
        beyond = "sample or class weights"
    else:
        return
    raise ValueError(f"method='paper' does not cover {beyond}: use method='path'")


def _matrices(feature_map: KernelMap, device: torch.device) -> Iterator[Tensor]:
    """The whole kernel matrices, one by one, if they and three more for solves fit the budget."""
    needed = (len(feature_map.matrices) + 3) * 8 * feature_map.size**2
    if needed > feature_map.budget:
        raise MemoryError(
            f"method='paper' forms whole {feature_map.size} x {feature_map.size} kernel matrices, "
            f"which exceed the memory budget: raise memory_mb to {math.ceil(needed / 2**20)}, "
            "fit on fewer rows, or use method='path'"
        )
    rows = torch.arange(feature_map.size, device=device)
    return (matrix.evaluate(rows, rows, torch.float64) for matrix in feature_map.matrices)


def _algorithm(problem: Problem, sigma: float) -> tuple[Iterator[Iterate], int]:
    """The iterates of the paper that fits the problem's kernel, and that paper's limit."""
    feature_map, C, y = problem.feature_map, problem.input_C, problem.data.labels.double() * 2 - 1
    if not isinstance(feature_map, KernelMap):
        return linear.iterates(problem.data.x, y, C, sigma), linear.MAX_ITER
    matrices = _matrices(feature_map, y.device)
    if isinstance(feature_map.kernel, list):
        return mkl.iterates(matrices, len(feature_map.kernel), y, C, sigma), mkl.MAX_ITER
    # The appended 1 cancels in a Gaussian, and is the offset of a polynomial or a sigmoid.
    shift = float(isinstance(feature_map.kernel, Linear))
    return kernel.iterates(next(matrices), y, C, sigma, shift), kernel.MAX_ITER


def _record(problem: Problem, point: Iterate, iteration: int, sigma: float) -> dict[str, Any]:
    """A line of the history."""
    dropped = int((1 - point.margins > problem.tol).sum())
    return {
        "iteration": iteration,
        "phase": "paper",
        "sigma": sigma,
        "objective": float(point.squared_norm) / 2 + problem.input_C * dropped,
        "working_set": int(point.working.sum()),
        "steps": 1,
        "misclassified": int((point.margins <= 0).sum()),
        **point.figures,
        **point.criteria,
    }


def _report(
    problem: Problem, point: Iterate, history: list[dict[str, Any]], status: Status
) -> Result:
    """Convert an iterate to a `Result`, which has `status` unless it is certified."""
    feature_map = problem.feature_map
    if point.mixture is not None:
        feature_map.mixture = point.mixture
    free_intercept = feature_map.kernel is None or point.mixture is not None
    keys = torch.arange(len(point.multipliers), device=point.weight.device)
    fits = rounded_and_checked(
        problem.as_problems,
        feature_map.load(point.weight[None, None], point.bias[None, None]),
        keys[None],
        -point.multipliers[None] * feature_map.scale**2,
        dtype=working_dtype(problem.data.x),
        iterations=keys.new_full((1,), len(history)),
        free_intercept=free_intercept,
    )
    result = conversion.make_result(problem, fits, history, status)
    if free_intercept:
        return result
    # Proposition 1 of Liu et al.: a bias that comes from the kernel is part of ‖w‖².
    return replace(result, objective=result.objective + float(result.bias) ** 2 / 2)


def solve(problem: Problem, sigma: float, max_iter: int | None) -> Result:
    """The iterate that meets the paper's stop rule or, failing that, the one of lowest objective.

    A run that leaves the range of float64 ends there, as if it had reached its limit.
    """
    _check_scope(problem.data)
    points, limit = _algorithm(problem, sigma)
    best, lowest = next(points), math.inf
    history: list[dict[str, Any]] = []
    for iteration, point in enumerate(islice(points, max_iter or limit), 1):
        line = _record(problem, point, iteration, sigma)
        history.append(line)
        if not math.isfinite(float(point.squared_norm) + sum(point.criteria.values())):
            break
        if max(point.criteria.values()) < problem.tol:
            return _report(problem, point, history, Status.EARLY_STOPPED)
        if line["objective"] < lowest:
            best, lowest = point, line["objective"]
    return _report(problem, best, history, Status.MAX_ITER)
