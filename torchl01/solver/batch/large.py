"""Problems too large for a batched factorisation. The single-problem loop finishes each.

If they share their rows, they first walk the path together, and share each product with them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.data.training_set import make_training_set
from torchl01.linalg.moments import working_dtype
from torchl01.solver import conversion
from torchl01.solver.admm import AdmmRun
from torchl01.solver.batch.codes import by_rival_class, class_axes, class_totals, make_codes
from torchl01.solver.batch.inputs import BatchInputs
from torchl01.solver.batch.result import Fits
from torchl01.solver.batch.run import BatchRun, Progress, Rounds
from torchl01.solver.batch.shared_rows import SharedRows
from torchl01.solver.batch.unit_scale import problems_at_unit_scale
from torchl01.solver.equations import band_at, sigma_for
from torchl01.solver.kernel.assembly import PRECOMPUTED, kernel_map
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.phases.path import Path
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result, Status
from torchl01.solver.settings import SolverSettings
from torchl01.solver.state import State


class _PathEnd(NamedTuple):
    """Where one problem's path ended, in the user's units and shaped as in a `Result`."""

    weight: Tensor
    bias: Tensor
    multipliers: Tensor
    band: float
    iterations: int


@dataclass(kw_only=True)
class SingleFits:
    """Fits the problems of a batch one by one, within `budget` bytes."""

    inputs: BatchInputs
    tol: float
    max_iter: int | None
    budget: float
    settings: SolverSettings

    @cached_property
    def shared_map(self) -> LinearMap | None:
        linear = self.inputs.shared and not self.inputs.precomputed
        return LinearMap(self.inputs.x, Ranks()) if linear else None

    def of_one(self, place: int) -> Fits:
        """Return one problem's fit, as a batch of one."""
        return self._fit(self.inputs.piece(slice(place, place + 1)), None)

    def of_all(self) -> Iterator[Fits]:
        """Yield each problem's fit, as a batch of one."""
        inputs = self.inputs
        size = self._problems_at_once()
        for start in range(0, len(inputs), size):
            piece = inputs.piece(slice(start, start + size))
            ends = self._shared_paths(piece) if len(piece) > 1 else [None]
            for place, end in enumerate(ends):
                yield self._fit(piece.piece(slice(place, place + 1)), end)

    def _problems_at_once(self) -> int:
        """Return how many problems can walk the path together."""
        if self.shared_map is None or self.max_iter is not None:
            return 1
        (rows, columns), width = self.inputs.x.shape, self.inputs.classes - 1
        each = 8 * width * (rows * (4 * width + 20) + 20 * columns)
        if width > self.settings.path.max_rivals:  # Only the single loop can pass rivals over.
            return 1
        return max(int(self.budget / each), 1)

    def _shared_paths(self, inputs: BatchInputs) -> list[_PathEnd]:
        assert self.shared_map is not None
        rows = self.shared_map.rows
        settings = replace(self.settings, batch=self.settings.shared_batch)
        codes = make_codes(inputs.labels, inputs.weights, inputs.classes)
        system = SharedRows(rows, codes, settings.batch.shared_steps)
        units = torch.full_like(inputs.C, rows.scale**2)[:, None]
        problems = problems_at_unit_scale(inputs, system, codes, units)
        run = BatchRun(
            problems=problems,
            rounds=Rounds.usual(problems, settings),
            progress=Progress.at_the_start(problems),
            tol=self.tol,
            settings=settings,
        )
        run.walk_path()
        last = run.progress.iterate
        multipliers = last.scaled_duals * last.sigma * problems.by_constraint(problems.weights)
        multipliers = multipliers / units
        bands = band_at(last.sigma, problems.C)[:, 0].tolist()
        models = system.by_column(last.model)
        if inputs.classes > 2:
            models = class_axes(inputs.classes, models.device) @ models
            multipliers = by_rival_class(multipliers, inputs.labels, inputs.classes)
        ends = []
        for place, iterations in enumerate(run.progress.iterations.tolist()):
            weight, bias = rows.to_input_units(models[place])
            if inputs.classes == 2:
                weight, bias = weight[0], bias[0]
            ends.append(_PathEnd(weight, bias, multipliers[place], bands[place], iterations))
        return ends

    def _fit(self, inputs: BatchInputs, end: _PathEnd | None) -> Fits:
        """Solve a batch of one, from the end of its path if there is one."""
        totals = class_totals(inputs.labels, inputs.weights, inputs.classes)[0]
        if totals.count_nonzero() < 2:
            return _one_class(inputs, totals.argmax())
        weights = inputs.weights[0]
        data = make_training_set(
            inputs.x if inputs.shared else inputs.x[0],
            inputs.labels[0],
            weights if (weights != 1).any() else None,
            ranks=Ranks(),
            num_classes=inputs.classes,
        )
        feature_map: FeatureMap
        if inputs.precomputed:
            feature_map = kernel_map(data, PRECOMPUTED, self.budget / 2**20)
        elif self.shared_map is not None and data.index is None:
            feature_map = self.shared_map
        else:
            feature_map = LinearMap(data.x, data.ranks)
        problem = Problem(
            data=data,
            feature_map=feature_map,
            input_C=float(inputs.C),
            tol=self.tol,
            input_ridge=float(inputs.ridge),
            settings=self.settings,
        )
        if end is None:
            return _as_fits(AdmmRun.begin(problem, self.max_iter).run(), data.input_rows, 0)
        return _as_fits(_resumed(problem, end).run(), data.input_rows, end.iterations)


def _resumed(problem: Problem, end: _PathEnd) -> AdmmRun:
    """Return the single-problem run that goes on from the end of a shared path."""
    keys, multipliers = conversion.keyed_multipliers(problem, end.multipliers)
    sigma = min(sigma_for(end.band, problem.C), problem.largest_sigma)
    stiffness = (
        sigma if problem.weights is None else sigma * problem.weights[keys // problem.margin.width]
    )
    state = State(
        model=conversion.to_model(problem.data, problem.feature_map, end.weight, end.bias),
        sigma=sigma,
        keys=keys,
        scaled_duals=multipliers / stiffness,
    )
    phase = Path(growth=problem.settings.path.settled_growth)
    return AdmmRun(problem=problem, state=state, phase=phase, max_iter=None)


def _as_fits(result: Result, rows: int, earlier_iterations: int) -> Fits:
    multipliers = result.multipliers
    flags = [result.status == Status.CERTIFIED, result.status == Status.CONSTANT]
    certified, constant = result.dropped.new_tensor(flags, dtype=torch.bool)[:, None]
    return Fits(
        weight=result.weight[None],
        bias=result.bias[None],
        multipliers=multipliers[None],
        objective=multipliers.new_tensor([result.objective]),
        certified=certified,
        constant=constant,
        residuals=multipliers.new_tensor([result.residuals]),
        dropped=certified.new_zeros(rows).index_fill_(0, result.dropped, True)[None],
        n_iter=result.dropped.new_tensor([earlier_iterations + result.n_iter]),
    )


def _one_class(inputs: BatchInputs, only: Tensor) -> Fits:
    """Return the fit of a problem whose rows are all of the class `only`, and so cost nothing."""
    zeros, (rows, columns) = inputs.weights.new_zeros, inputs.x.shape[-2:]
    classes = () if inputs.classes == 2 else (inputs.classes,)
    bias = (torch.arange(inputs.classes, device=only.device) == only).double()
    dtype = working_dtype(inputs.x)
    return Fits(
        weight=zeros(1, *classes, columns, dtype=dtype),
        bias=(bias if classes else bias[1] - bias[0]).to(dtype)[None],
        multipliers=zeros(1, rows, *classes),
        objective=zeros(1),
        certified=zeros(1, dtype=torch.bool),
        constant=zeros(1) == 0,
        residuals=zeros(1, 4),
        dropped=zeros(1, rows, dtype=torch.bool),
        n_iter=zeros(1, dtype=torch.long),
    )
