"""The linear feature map: a model's rows are [w b] for the centred, scaled features."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.data.sparse_scaling import SparseScaledRows, scaled_rows
from torchl01.linalg.products import chunks
from torchl01.linalg.stored import Matrix
from torchl01.solver.linear.operator import fastest_operator, float64_operator
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Method, Operator, WorkingSet
from torchl01.solver.methods.class_blocks import class_blocks, divide_by_blocks
from torchl01.solver.methods.descent import Descent, descend
from torchl01.solver.methods.gradient import ColumnVariances, Gradient, SharedCovariance
from torchl01.solver.methods.gram import Gram
from torchl01.solver.methods.newton import Newton
from torchl01.solver.settings import SolverSettings


class LinearMap:
    """The `FeatureMap` φ(x) = (x - mean) / scale."""

    mixture: Any = None
    kernel: Any = None

    def __init__(self, x: Matrix, ranks: Ranks) -> None:
        self.rows, self.ranks = scaled_rows(x, ranks), ranks
        self.size, self.scale = x.shape[1], self.rows.scale
        self.principal: Any = self.rows.principal

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        return self.rows.scores(model, rows, exact)

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.to_input_units(model)

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        return self.rows.from_input_units(weight, bias)

    def class_means(self, labels: Tensor, sizes: Tensor, settings: SolverSettings) -> Tensor:
        sums = torch.nn.functional.pad(self.rows.class_sums(labels, len(sizes)), (0, 1))
        return self.ranks.sum(sums) / sizes[:, None]

    def stationarity(self, model: Tensor, working: Constraints, multipliers: Tensor) -> float:
        weight = torch.zeros_like(model[:, :-1])
        for part in chunks(len(working), working.width, 1 << 22):
            some = working.subset(part)
            weight += self.rows.combine(some.rows, some.spread(multipliers[part]), exact=True)[
                :, :-1
            ]
        gap = float((self.ranks.sum(weight) - model[:, :-1]).norm())
        return gap / (float(model[:, :-1].norm()) or 1.0)

    def capacity(self, width: int, iteration: int, settings: SolverSettings) -> int:
        linear = settings.linear
        return max(linear.min_capacity, linear.capacity_per_weight * width * self.size)

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        return self.rows.gram(left, right, dtype)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        return (left[:, None, :-1] @ right[:, :-1, None]).sum()  # No temporary of a model's size.

    def minimise(self, working: WorkingSet) -> Descent:
        return descend(self._method(working))

    def _method(self, working: WorkingSet) -> Method:
        """Choose the method of least estimated cost."""
        rows, constraints, settings = self.rows, working.constraints, working.settings.linear
        newton_cost, gram_cost, gradient_cost = self._costs(working)
        if gradient_cost < min(newton_cost, gram_cost):
            precondition = self._preconditioner(working)
            return Gradient(working, fastest_operator(rows, constraints, settings), precondition)
        if newton_cost <= gram_cost:
            return Newton(working, float64_operator(rows, constraints, settings), rows.block)
        small = working.expected_count * self.size < settings.always_float64
        operator: Operator
        if working.rules.exact or rows.lopsided or small:
            dtype = torch.float64
            operator = float64_operator(rows, constraints, settings)
        else:
            dtype = rows.dtype
            operator = fastest_operator(rows, constraints, settings)
        return Gram(working, operator, dtype, pivots=working.rules.full_solve)

    def _costs(self, working: WorkingSet) -> tuple[float, float, float]:
        """Estimate the multiply-adds of Newton's, the Gram-side and the gradient method."""
        settings, rules, active = working.settings.linear, working.rules, working.expected_count
        width = working.constraints.width
        unknowns = width * (self.size + 1)
        newton = Newton.cost(active, self.size, unknowns, settings)
        gram = Gram.cost(active, self.size, settings)
        gradient = Gradient.cost(active, self.size, settings)
        if self.ranks.size > 1:
            gram += settings.distributed_gram_solves * gradient

        # One Gram factor serves all the pivots of a full solve, while each Newton step needs its
        # own. But pivoting fails where the constraints outnumber the free unknowns.
        if rules.full_solve and active < max(width - 1, 1) * (self.size + 1):
            newton *= settings.full_solve_steps
            gram += settings.full_solve_steps * settings.gram_call_cost
        elif rules.soft:
            newton *= settings.soft_solve_steps

        if unknowns > settings.max_hessian:
            newton = math.inf
        elif self.rows.lopsided and (
            unknowns <= settings.small_hessian or self.rows.imbalance > settings.dwarfing_ratio
        ):
            newton = 0

        if rules.soft:
            gradient *= settings.full_solve_steps
        elif rules.full_solve:
            gradient = math.inf  # Without a ridge, gradient steps would not converge.
        return newton, gram, gradient

    def _preconditioner(self, working: WorkingSet) -> Callable[[Tensor], Tensor]:
        """Return the gradient method's preconditioner, reusing the classes' blocks if they suit."""
        if isinstance(self.rows, SparseScaledRows) and self.rows.is_wide:
            return ColumnVariances(working, self.rows.variances)
        if not working.rules.soft or isinstance(self.rows, SparseScaledRows):
            return SharedCovariance(working, self.rows.spectrum)
        cache, active = working.cache, working.expected_count
        allowed_change = working.settings.gradient.stale_share * active
        if "blocks" not in cache or abs(cache["active"] - active) > allowed_change:
            cache.clear()
            cache.update(blocks=class_blocks(working, self.rows), active=active)
        return partial(divide_by_blocks, cache["blocks"])
