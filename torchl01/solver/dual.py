"""Newton steps on the Gram side: (30) of Wang et al., and what (20) of Liu et al. reduces to.

With Q the Gram matrix of the active constraints, E their codes and S their stiffness,

    (Q + ρ·EEᵀ + 1/S) a = targets,    w = Σ_j a_j·code_j·φ(x_j),    b ← b + ρ·Eᵀa.

The ρ term makes the intercept a proximal step, so that it stays free and the matrix definite.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchl01.linalg import bordered
from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.linalg.factor import IndefiniteError, cholesky
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.problem import Direction, Operator, Subproblem

class D: red=0.005;pred=0.01;pathfactor=1200; limit=200; tile=0;log=False;stale=5;seed=.02;first=1
_LARGEST_FACTOR = 10_000
_REFACTOR_BELOW = 400


class DualSystem:
    """Conjugate gradient on the multipliers, preconditioned by a factorisation of this rank's Q."""

    newton = True

    def __init__(self, task: Subproblem, operator: Operator, dtype: torch.dtype, pivots: bool) -> None:
        self.task, self.operator, self.dtype, self.pivots = task, operator, dtype, pivots
        self.features, self.ranks = task.problem.features, task.problem.ranks
        self.rho = (1e3 if dtype == torch.float64 else 1.0) * max(1.0, 1 / task.sigma)
        self.multipliers = task.stiffness * task.shifts
        self.guess = task.guess if pivots else None

    def residual(self, model: Tensor, multipliers: Tensor) -> float:
        gap = self.ranks.sum(self.operator.adjoint(multipliers))
        gap[:, :-1] -= model[:, :-1]
        squared = self.features.inner(gap, gap).abs() + gap[:, -1].square().sum()
        return math.sqrt(squared / self.features.inner(model, model).clamp_min(1e-60))

    def _combination(self, multipliers: Tensor) -> Tensor:
        change = self.ranks.sum(self.operator.adjoint(multipliers))
        change[:, -1] *= self.rho
        return change

    def _padded(self, index: Tensor, values: Tensor) -> Tensor:
        return torch.zeros_like(self.task.z).index_copy_(0, index, values)

    def solve(self, index: Tensor, right: Tensor, tolerance: float) -> Tensor:
        """Solve with the matrix of the constraints `index`, to a residual of norm `tolerance`."""
        softness = 1 / self.task.stiffness[index]

        def apply(values: Tensor) -> Tensor:
            change = self._combination(self._padded(index, values))
            return self.operator.margins(change)[index] + softness * values

        solution, steps = conjugate_gradient(
            apply,
            self._preconditioner(index),
            right,
            total=self.ranks.sum,
            tolerance=tolerance,
            limit=D.limit,
        )
        if D.log: print('   ',len(index),steps,len(self.task.memory.get('border',[])),tolerance,float(right.norm()))
        return solution

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        active = z > 0 if self.guess is None else self.guess
        self.guess = None
        index = active.nonzero()[:, 0]
        softness = 1 / self.task.stiffness[index]

        def change_to(multipliers: Tensor) -> tuple[Tensor, Tensor]:
            change = self._combination(multipliers)
            change[:, :-1] -= model[:, :-1]
            return change, self.operator.margins(change)

        start = self.multipliers * active
        right = (z - change_to(start)[1])[index] - softness * start[index]
        gap = self.ranks.largest((z.clamp_min(0) - self.task.shifts).abs())
        tolerance = max(0.03 * self.task.problem.tol, (D.red if self.task.finishing else D.pred) * gap)
        tolerance *= math.sqrt(self.ranks.count(len(index), z.device))
        self.multipliers = start + self._padded(index, self.solve(index, right, tolerance))
        change, margins = change_to(self.multipliers)
        # Read the new z off the multipliers: σ would magnify the rounding of a product.
        margins[index] = z[index] - softness * self.multipliers[index]
        inner = self.features.inner
        return Direction(change, margins, inner(model, change), inner(change, change))

    def _entries(self, left: Tensor, right: Tensor, sigma: float) -> Tensor:
        """The block of the matrix for two lists of constraint keys."""
        problem, width = self.task.problem, self.task.constraints.width
        block = self.features.gram(left // width, right // width, self.dtype).add_(self.rho)
        block *= problem.margin.overlap(left, right, problem.labels).to(block.dtype)
        keys, order = right.sort()
        places, same = bordered.positions(keys, left)
        same = same.nonzero()[:, 0]
        own, current = bordered.positions(self.task.keys, left[same])
        share = torch.where(current, self.task.stiffness[own] / self.task.sigma, 1.0)
        block[same, order[places[same]]] += (1 / (sigma * share)).to(block.dtype)
        return block

    def _preconditioner(self, index: Tensor) -> Callable[[Tensor], Tensor]:
        if not len(index):
            return lambda vector: vector
        keys = self.task.keys[index]
        try:
            return self._tiled(keys) if len(keys) > _LARGEST_FACTOR else self._factored(keys)
        except IndefiniteError:
            if self.dtype == torch.float64:
                raise
            self.dtype = torch.float64
            return self._preconditioner(index)

    def _factored(self, keys: Tensor) -> Callable[[Tensor], Tensor]:
        """Border the remembered factor while that is cheaper than a new one."""
        memory: dict[str, Any] = self.task.memory
        sigma = self.task.sigma
        reusable = (
            len(keys) >= _REFACTOR_BELOW
            and memory.get("rho") == self.rho
            and memory["schur"].dtype == self.dtype
            and 1 / D.stale < sigma / memory["sigma"] < D.stale
            and len(torch.cat([bordered.differences(memory, keys), memory["border"]]).unique())
            < 0.5 * len(keys)
        )
        if reusable:
            sigma = memory["sigma"]

        def entries(left: Tensor, right: Tensor) -> Tensor:
            return self._entries(left, right, sigma)

        if not reusable:
            memory.clear()
            memory.update(bordered.factorise(entries, keys), sigma=sigma, rho=self.rho)
        return bordered.solver(memory, entries, keys)

    def _tiled(self, keys: Tensor) -> Callable[[Tensor], Tensor]:
        """Block Jacobi over constraints of like classes, by one batched Cholesky."""
        problem, width = self.task.problem, self.task.constraints.width
        order = (problem.labels[keys // width] * width + keys % width).argsort(stable=True)
        size = D.tile or min(max(len(keys) // problem.classes, 64), 256)
        parts = chunks(len(keys), 1, size)
        blocks = torch.eye(size, dtype=self.dtype, device=keys.device).repeat(len(parts), 1, 1)
        for block, part in zip(blocks, parts, strict=True):
            tile = keys[order[part]]
            block[: len(tile), : len(tile)] = self._entries(tile, tile, self.task.sigma)
        inverses = torch.cholesky_inverse(cholesky(blocks))
        places = order.argsort()

        def solve(vector: Tensor) -> Tensor:
            tiled = scatter_sum(places, vector.to(self.dtype), len(parts) * size)
            return (tiled.view(-1, 1, size) @ inverses).flatten()[places].double()

        return solve
