"""The linear feature map: a model's rows are [w b] for the centred, scaled features."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, project, scatter_add
from torchl01.solver.linear.operator import DenseOperator, fastest_operator
from torchl01.solver.linear.rows import Rows
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Method, Operator, WorkingSet
from torchl01.solver.methods.class_blocks import class_blocks, divide_by_blocks
from torchl01.solver.methods.descent import Descent, descend
from torchl01.solver.methods.gradient import Gradient, SharedCovariance
from torchl01.solver.methods.gram import Gram
from torchl01.solver.methods.newton import Newton
from torchl01.solver.ranks import Ranks

_LARGEST_HESSIAN = 4_000
SMALL_HESSIAN, DWARFING = 1_000, 1e4
"""Newton's Cholesky factor alone is blind to the columns' units. Lopsided rows get it if it is
small, or if a column is so many times the usual one that even a float64 Gram matrix fails."""
_FULL_SOLVE = 8
"""It takes about so many Newton steps, each with a new factor, while one Gram factor serves all its
pivots. But pivoting fails where the constraints outnumber the unknowns."""
_SOFT_SOLVE = 3
"""Under a ridge, more constraints than unknowns take about so many."""
_GRAM_CALLS = 3e7
_ALWAYS_EXACT = 200_000
"""Entries of the active rows, up to which float64 costs no more than its calls."""
_STALE_BLOCKS = 0.2
"""The classes' blocks are built anew once the number of active constraints moves by this share."""
_LEAST_CAPACITY, _CAPACITY_A_WEIGHT = 20_000, 4


class LinearMap:
    mixture: Any = None
    kernel: Any = None

    def __init__(self, x: Tensor, ranks: Ranks) -> None:
        self.rows, self.ranks = Rows(x, ranks), ranks
        self.size, self.scale = x.shape[1], self.rows.scale
        self.principal: Any = self.rows.principal

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        return self.rows.scores(model, rows, exact)

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.to_input_units(model)

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        return self.rows.from_input_units(weight, bias)

    def class_means(self, labels: Tensor, sizes: Tensor) -> Tensor:
        sums = labels.new_zeros(len(sizes), self.size + 1, dtype=torch.float64)
        for part in chunks(len(labels), self.size, 1 << 20):
            scatter_add(sums[:, :-1], labels[part], self.rows.block(part, torch.float64))
        return self.ranks.sum(sums) / sizes[:, None]

    def stationarity(self, model: Tensor, working: Constraints, multipliers: Tensor) -> float:
        weight = torch.zeros_like(model[:, :-1])
        for part in chunks(len(working), max(self.size, working.width), 1 << 20):
            some = working.subset(part)
            weight.addmm_(
                some.spread(multipliers[part]).T, self.rows.block(some.rows, torch.float64)
            )
        gap = float((self.ranks.sum(weight) - model[:, :-1]).norm())
        return gap / (float(model[:, :-1].norm()) or 1.0)

    def capacity(self, width: int, iteration: int) -> int:
        return max(_LEAST_CAPACITY, _CAPACITY_A_WEIGHT * width * self.size)

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        block = self.rows.block(left, dtype)
        gram = block.new_empty(len(left), len(right))
        for part in chunks(len(right), self.size, 1 << 20):
            gram[:, part] = project(self.rows.block(right[part], dtype), block).T
        return gram

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        return (left[:, :-1] * right[:, :-1]).sum()

    def minimise(self, working: WorkingSet) -> Descent:
        return descend(self._method(working))

    def _preconditioner(self, working: WorkingSet) -> Callable[[Tensor], Tensor]:
        if not working.rules.soft:
            return SharedCovariance(working, self.rows.spectrum)
        memory, active = working.factor, working.guessed
        if "blocks" not in memory or abs(memory["active"] - active) > _STALE_BLOCKS * active:
            memory.clear()
            memory.update(blocks=class_blocks(working, self.rows), active=active)
        return partial(divide_by_blocks, memory["blocks"])

    def _method(self, working: WorkingSet) -> Method:
        """By estimated cost, in float64 multiply-adds: arithmetic, memory traffic, then calls."""
        rows, constraints, active = self.rows, working.constraints, working.guessed
        unknowns = constraints.width * (self.size + 1)
        newton = active * self.size**2 + unknowns**3 / 5 + 100 * unknowns**2
        gram = active**2 * self.size + active**3 / 3 + 100 * active**2 + _GRAM_CALLS
        gradient = 30 * active * self.size + 4e7
        if self.ranks.size > 1:
            gram += 20 * gradient
        if working.rules.in_full and active < max(constraints.width - 1, 1) * (self.size + 1):
            newton, gram = _FULL_SOLVE * newton, gram + _FULL_SOLVE * _GRAM_CALLS
        elif working.rules.soft:
            newton *= _SOFT_SOLVE
        if unknowns > _LARGEST_HESSIAN:
            newton = torch.inf
        elif rows.lopsided and (unknowns <= SMALL_HESSIAN or rows.imbalance > DWARFING):
            newton = 0
        if working.rules.soft:
            gradient *= _FULL_SOLVE
        if (working.rules.soft or not working.rules.in_full) and gradient < min(newton, gram):
            precondition = self._preconditioner(working)
            return Gradient(working, fastest_operator(rows, constraints), precondition)
        exact = (
            working.rules.exact
            or rows.lopsided
            or newton <= gram
            or active * self.size < _ALWAYS_EXACT
        )
        operator: Operator = (
            DenseOperator(rows, constraints, torch.float64)
            if exact
            else fastest_operator(rows, constraints)
        )
        if newton <= gram:
            return Newton(working, operator, rows.block)
        return Gram(
            working, operator, torch.float64 if exact else rows.dtype, working.rules.in_full
        )
