"""Cutting a batch into pieces that fit in memory, and running the loop on each."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.products import add_along
from torchl01.linalg.stored import Matrix, dense
from torchl01.solver.admm import MAX_ITER, Admm
from torchl01.solver.batch.inputs import BatchInputs
from torchl01.solver.fits import Fits, fits_of, with_absent_classes_last
from torchl01.solver.kernel.assembly import precomputed_map
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.methods import choice
from torchl01.solver.methods.base import Shape
from torchl01.solver.problems import FeatureMap, Problems
from torchl01.solver.schedule import effort_for
from torchl01.solver.stacked import StackedKernels, StackedRows

_RARE_SHARE = 0.25
"""Of the largest class's weight."""
_MAX_CPU_BYTES = 32 << 20
"""Of the matrices of a piece of small problems on the CPU. More leave the cache, and are slower."""
_MAX_CPU_SHARERS = 64
"""Problems on shared rows, likewise. A product is by then as fast as it gets."""


def solve_in_pieces(
    inputs: BatchInputs,
    *,
    tol: float,
    solved_tol: float,
    max_iter: int | None,
    budget: float,
    dtype: torch.dtype,
) -> dict[str, Tensor]:
    """Solve all problems within `budget` bytes, and return a `BatchResult`'s fields in `dtype`.

    A small problem in a large batch gets few restarts. If it then gives up most of a rare class, or
    all of any, it is solved again with as many as it would have alone.
    """

    def solve(some: BatchInputs, *, among: int) -> dict[str, Tensor]:
        found = []
        for piece, feature_map in _pieces(some, budget, among):
            problems = Problems.at_unit_scale(
                feature_map,
                ranks=inputs.ranks,
                width=1 if inputs.classes == 2 else inputs.classes,
                labels=piece.labels,
                weights=piece.weights,
                costs=piece.costs,
                C=piece.C[:, None],
                ridge=piece.ridge[:, None],
                has_ridge=inputs.has_ridge,
                may_lack_classes=True,
                tol=tol,
                solved_tol=solved_tol,
            )
            run = Admm.begin(problems, among=among)
            while not run.done:
                run.iterate(max_iter or MAX_ITER)
            found.append(_result_fields(problems, fits_of(run, dtype=dtype)))
        return {name: torch.cat([each[name] for each in found]) for name in found[0]}

    fields, cost = solve(inputs, among=len(inputs)), _stacked_cost(inputs)
    if max_iter or inputs.costs is not None or cost > choice.MAX_SMALL_COST:
        return fields
    if effort_for(cost, len(inputs)) == effort_for(cost, 1):
        return fields
    if len(again := _loses_a_class(inputs, fields).nonzero()[:, 0]):
        retried = solve(inputs.piece(again), among=1)
        better = (retried["objective"] < fields["objective"][again]).nonzero()[:, 0]
        for name, values in retried.items():
            fields[name][again[better]] = values[better]
    return fields


def _loses_a_class(inputs: BatchInputs, fields: dict[str, Tensor]) -> Tensor:
    """Mark the problems that are constant, or give up most of a rare class."""
    totals, lost = (
        add_along(weights.new_zeros(len(inputs), inputs.classes), inputs.labels, weights)
        for weights in (inputs.weights, inputs.weights * fields["dropped"])
    )
    rare = totals < _RARE_SHARE * totals.amax(1, keepdim=True)
    return (rare & (2 * lost > totals)).any(1) | (fields["constant"] & lost.any(1))


def _stacked_cost(inputs: BatchInputs) -> float:
    """Return the cost of a factor with all of a problem's constraints, were the rows stacked."""
    (rows, columns), rivals = inputs.x.shape[-2:], inputs.classes - 1
    # Stacking copies the rows in float64, and a piece should have room for two problems.
    if 2 * 8 * rows * columns > _MAX_CPU_BYTES or inputs.ranks.size > 1:
        return math.inf
    columns = min(rows, columns)
    shape = Shape(
        rows=rows,
        active=rows * rivals,
        width=1 if rivals == 1 else inputs.classes,
        columns=None if inputs.precomputed else columns,
        row_entries=columns,
    )
    return min(choice.factor_costs(shape).values())


def _pieces(
    inputs: BatchInputs, budget: float, among: int
) -> Iterator[tuple[BatchInputs, FeatureMap]]:
    """Small problems are stacked. Large ones go together if they share rows, or else alone."""
    (rows, columns), rivals = inputs.x.shape[-2:], inputs.classes - 1
    if (cost := _stacked_cost(inputs)) <= choice.MAX_SMALL_COST:
        unknowns = rivals * min(rows, columns + 1)
        matrices = 8 * (rows * (columns + 4 * rivals) + 2 * unknowns**2)
        size = budget / (5 * matrices + 250 * rows * rivals + 20_000)
        if inputs.x.device.type == "cpu":
            size = min(size, _MAX_CPU_BYTES / matrices)
        kind = StackedKernels if inputs.precomputed else StackedRows
        for piece in _cut(inputs, size / effort_for(cost, among)[1]):
            yield piece, kind(dense(piece.x).expand(len(piece), -1, -1), piece.weights > 0)
    elif inputs.shared and not inputs.precomputed:
        shared = LinearMap(_without_padding(inputs), inputs.ranks)
        rows = max(inputs.ranks.all_gather(rows))  # All ranks must cut alike.
        size = budget / (250 * rivals * (rows + columns))
        if inputs.x.device.type == "cpu":
            size = min(size, _MAX_CPU_SHARERS)
        for piece in _cut(inputs, size):
            yield piece, shared
    else:
        for piece in _cut(inputs, 1):
            x = _without_padding(piece)
            if inputs.precomputed:
                yield piece, precomputed_map(dense(x), budget)
            else:
                yield piece, LinearMap(x, Ranks())


def _without_padding(inputs: BatchInputs) -> Matrix:
    """Return the rows that the problems share, with a row that counts in the place of any other.

    What padding holds then sways neither the centre nor the scale.
    """
    x, counted = inputs.x if inputs.shared else inputs.x[0], (inputs.weights > 0).any(0)
    if counted.all():
        return x
    rows = torch.arange(len(x), device=x.device).where(counted, counted.int().argmax())
    return dense(x)[rows][:, rows] if inputs.precomputed else x[rows]


def _cut(inputs: BatchInputs, max_size: float) -> Iterator[BatchInputs]:
    """Yield pieces of even size, each of at least one problem."""
    size = math.ceil(len(inputs) / math.ceil(len(inputs) / max(int(max_size), 1)))
    return (inputs.piece(slice(start, start + size)) for start in range(0, len(inputs), size))


def _result_fields(problems: Problems, fits: Fits) -> dict[str, Tensor]:
    weight, bias, verdicts = fits.weight, fits.bias, fits.verdicts
    zeros = fits.multipliers.new_zeros(len(problems), problems.labels.shape[1] * problems.width)
    multipliers = add_along(zeros, fits.keys, fits.multipliers)
    if problems.width == 1:
        weight, bias = weight[:, 0], bias[:, 0]
    else:
        weight, bias = with_absent_classes_last(weight, bias, problems.class_weights > 0)
        multipliers = multipliers.unflatten(1, (-1, problems.width))
    feature_map = problems.feature_map
    usable = feature_map.definite if isinstance(feature_map, StackedKernels) else True
    return {
        "weight": weight,
        "bias": bias,
        "multipliers": multipliers,
        "objective": verdicts.objective,
        "certified": verdicts.certified & usable,
        "constant": ~fits.weight.flatten(1).any(1) & usable,
        "residuals": verdicts.residuals,
        "dropped": verdicts.dropped,
        "n_iter": fits.iterations,
    }
