"""Approximate inverses of the Gram-side matrix Q + ρ·EEᵀ + 1/S, by the size of the working set."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg import bordered, panels
from torchl01.linalg.factor import IndefiniteError, cholesky
from torchl01.linalg.products import chunks, scatter_add, scatter_sum
from torchl01.solver.methods.base import Principal, WorkingSet
from torchl01.solver.methods.hessian import hessian

Solver = Callable[[Tensor], Tensor]

_DEFLATE_ABOVE = 3_000
"""Deflation is about as fast as a factor of this size, in far less memory. Where many classes leave
it less than its full rank it needs more steps, and a factor of twice the size is still faster."""
_DEFLATED_UNKNOWNS, _LEAST_RANK, _FULL_RANK = 1_800, 6, 110
_ROOMY = 0.4
"""Deflation fails as the constraints near the unknowns in number."""
_LARGEST_FACTOR = 12_000
_REFACTOR_BELOW = 400
_LEAST_TILE, _LARGEST_TILE = 64, 256
_STALE_SIGMA = 5
_MOST_BORDER = 0.25
"""A border of this share of the constraints costs what a new factor does."""


@dataclass
class GramMatrix:
    """The matrix for this rank's constraints, of which only blocks are ever formed."""

    working: WorkingSet
    rho: float
    dtype: torch.dtype

    def preconditioner(self, index: Tensor) -> Solver:
        """For the constraints `index` of the working set."""
        working, keys = self.working, self.working.keys[index]
        room = _DEFLATED_UNKNOWNS // working.margin.width - 1
        # Every pivot factorises anew, so all the room is taken only where less would be too little.
        rank = min(max(2 * room // 3, _LEAST_RANK), _FULL_RANK)
        count = working.ranks.count(len(index), index.device)
        roomy = count < _ROOMY * working.margin.width * working.features.size
        even = _DEFLATE_ABOVE if rank == _FULL_RANK else 2 * _DEFLATE_ABOVE
        many = count > (even if roomy else _LARGEST_FACTOR)
        if many and room >= _LEAST_RANK and working.features.principal is not None:
            return self._deflated(index, working.features.principal, rank)
        return self._local(keys) if len(keys) else torch.clone

    def _local(self, keys: Tensor) -> Solver:
        """From this rank's rows alone. It may retry, so it must hold no collective."""
        try:
            return self._tiled(keys) if len(keys) > _LARGEST_FACTOR else self._factored(keys)
        except IndefiniteError:
            if self.dtype == torch.float64:
                raise
            self.dtype = torch.float64
            return self._local(keys)

    def _entries(self, left: Tensor, right: Tensor, sigma: float) -> Tensor:
        """The block for two lists of constraint keys, at the penalty `sigma`."""
        working, width = self.working, self.working.constraints.width
        block = working.features.gram(left // width, right // width, self.dtype).add_(self.rho)
        for part in chunks(len(right), len(left), 1 << 19):
            block[:, part] *= working.margin.overlap(left, right[part], working.labels)
        keys, order = right.sort()
        places, same = bordered.positions(keys, left)
        same = same.nonzero()[:, 0]
        own, current = bordered.positions(working.keys, left[same])
        share = torch.where(current, working.stiffness[own] / working.sigma, 1.0)
        block[same, order[places[same]]] += (1 / (sigma * share)).to(block.dtype)
        return block

    def _factored(self, keys: Tensor) -> Solver:
        """A Cholesky factor. The remembered one is bordered while that is cheaper.

        That halves a fit whose finish has 5000 constraints.
        """
        memory, sigma = self.working.factor, self.working.sigma
        reusable = (
            len(keys) >= _REFACTOR_BELOW
            and memory.get("rho") == self.rho
            and memory["schur"].dtype == self.dtype
            and 1 / _STALE_SIGMA < sigma / memory["sigma"] < _STALE_SIGMA
            and len(torch.cat([bordered.differences(memory, keys), memory["border"]]).unique())
            < _MOST_BORDER * len(keys)
        )
        if reusable:
            sigma = memory["sigma"]

        def entries(left: Tensor, right: Tensor) -> Tensor:
            return self._entries(left, right, sigma)

        if not reusable:
            memory.clear()
            memory.update(bordered.factorise(entries, keys), sigma=sigma, rho=self.rho)
        return bordered.solver(memory, entries, keys)

    def _deflated(self, index: Tensor, principal: Principal, rank: int) -> Solver:
        """Exact on the leading principal components and diagonal on the rest, by Woodbury.

        It is for more constraints than a factor suits, and halves a fit of 100 classes.
        """
        working, ranks = self.working, self.working.ranks
        working.factor.clear()
        active = working.constraints.subset(index)
        leading, rest = principal(active.rows, rank)
        inverse = 1 / (active.columns.shape[1] * rest[active.slots] + 1 / working.stiffness[index])
        matrix = hessian(lambda slots: leading[slots], active, inverse, ranks, 1 / self.rho)
        factor = panels.factor_panels(lambda rows, columns: matrix[rows, columns], len(matrix))
        rows = torch.cat([leading, torch.ones_like(rest)[:, None]], 1)[active.slots]
        terms = list(zip(active.columns.T.contiguous(), active.signs.T.contiguous(), strict=True))

        def solve(vector: Tensor) -> Tensor:
            scaled = vector * inverse
            total = rows.new_zeros(active.width, rows.shape[1])
            for columns, signs in terms:
                scatter_add(total, columns, rows * (scaled * signs)[:, None])
            half = panels.forward(factor, ranks.sum(total).view(1, -1))
            model = panels.backward(factor, half[0]).view_as(total)
            margins = sum(signs * (model.index_select(0, c) * rows).sum(1) for c, signs in terms)
            return scaled - inverse * margins

        return solve

    def _tiled(self, keys: Tensor) -> Solver:
        """Block Jacobi over constraints of like classes, by one batched Cholesky.

        The last resort, where a factor is too large and the classes too many to deflate.
        """
        working, width = self.working, self.working.constraints.width
        order = (working.labels[keys // width] * width + keys % width).argsort(stable=True)
        size = min(max(len(keys) // max(width, 2), _LEAST_TILE), _LARGEST_TILE)
        parts = chunks(len(keys), 1, size)
        blocks = torch.eye(size, dtype=self.dtype, device=keys.device).repeat(len(parts), 1, 1)
        for block, part in zip(blocks, parts, strict=True):
            tile = keys[order[part]]
            block[: len(tile), : len(tile)] = self._entries(tile, tile, working.sigma)
        inverses = torch.cholesky_inverse(cholesky(blocks))
        places = order.argsort()

        def solve(vector: Tensor) -> Tensor:
            tiled = scatter_sum(places, vector.to(self.dtype), len(parts) * size)
            return (tiled.view(-1, 1, size) @ inverses).flatten()[places].double()

        return solve
