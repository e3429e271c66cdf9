"""Approximate inverses of the Gram-side matrix Q + ρ·EEᵀ + 1/S, by the size of the working set."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchl01.linalg import bordered
from torchl01.linalg.factor import IndefiniteError, cholesky, solve_factored
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.methods.base import Principal, WorkingSet
from torchl01.solver.methods.hessian import hessian

Solver = Callable[[Tensor], Tensor]


@dataclass
class GramMatrix:
    """The matrix for this rank's constraints, of which only blocks are ever formed."""

    working: WorkingSet
    rho: float
    dtype: torch.dtype

    def preconditioner(self, index: Tensor) -> Solver:
        """Return an approximate inverse for the constraints `index` of the working set."""
        working, width = self.working, self.working.margin.width
        settings = working.settings.gram
        count = working.ranks.count(len(index), index.device)
        crowded = count >= settings.max_crowding * width * working.feature_map.size
        many = count > (settings.max_factor if crowded else settings.deflate_above)
        if (
            many
            and width <= settings.max_deflated_classes
            and working.feature_map.principal is not None
        ):
            rank = max(settings.deflated_unknowns // width - 1, 0)
            return self._deflated(
                index, working.feature_map.principal, min(rank, settings.max_deflation_rank)
            )
        if not 0 < len(index) <= settings.max_factor:
            return torch.clone
        try:
            return self._factored(working.keys[index])
        except IndefiniteError:
            # One rank alone may retry, since a factor holds no collective. It must not raise.
            self.dtype = torch.float64
            with contextlib.suppress(IndefiniteError):
                return self._factored(working.keys[index])
            return torch.clone

    def _entries(self, left: Tensor, right: Tensor, sigma: float) -> Tensor:
        """The block for two lists of constraint keys, at the penalty `sigma`."""
        working, width = self.working, self.working.constraints.width
        block = working.feature_map.gram(left // width, right // width, self.dtype).add_(self.rho)
        for part in chunks(len(right), len(left), 1 << 19):
            block[:, part] *= working.margin.overlap(left, right[part], working.labels)
        keys, order = right.sort()
        places, same = bordered.positions(keys, left)
        own, current = bordered.positions(working.keys, left)
        share = torch.where(current, working.stiffness[own] / working.sigma, 1.0)
        ridge = (same / (sigma * share)).to(block.dtype)
        return block.scatter_add_(1, order[places, None], ridge[:, None])

    def _factored(self, keys: Tensor) -> Solver:
        """A Cholesky factor. The remembered one is bordered while that is cheaper.

        That saves a third of a fit whose finish has 2000 constraints.
        """
        cache, sigma = self.working.cache, self.working.sigma
        settings = self.working.settings.gram
        reusable = (
            len(keys) >= settings.refactor_below
            and cache.get("rho") == self.rho
            and cache["schur"].dtype == self.dtype
            and 1 / settings.stale_sigma < sigma / cache["sigma"] < settings.stale_sigma
            and len(torch.cat([bordered.differences(cache, keys), cache["border"]]).unique())
            < settings.max_border_share * len(keys)
        )
        if reusable:
            sigma = cache["sigma"]

        def entries(left: Tensor, right: Tensor) -> Tensor:
            return self._entries(left, right, sigma)

        if not reusable:
            cache.clear()
            cache.update(bordered.factorise(entries, keys), sigma=sigma, rho=self.rho)
        return bordered.solver(cache, entries, keys)

    def _deflated(self, index: Tensor, principal: Principal, rank: int) -> Solver:
        """Exact on the leading principal components and diagonal on the rest, by Woodbury.

        It is for more constraints than a factor suits, and more than halves a fit of 100 classes.
        """
        working, ranks = self.working, self.working.ranks
        working.cache.clear()
        active = working.constraints.subset(index)
        leading, rest = principal(active.rows, rank)
        # Under a ridge a row has many active rivals, whose constraints share the rest of that row.
        by_row = working.rules.soft and active.width > 1
        repeats = 1 if by_row else active.columns.shape[1]
        inverse = 1 / (repeats * rest[active.slots] + 1 / working.stiffness[index])
        matrix = hessian(lambda slots: leading[slots], active, inverse, ranks, 1 / self.rho)
        rows = nn.functional.pad(leading, (0, 1), value=1.0)
        if by_row:
            coupling = rest / (1 + rest * scatter_sum(active.slots, inverse, len(rest)))
            matrix -= ranks.sum(_row_terms(active.spread(inverse) * coupling.sqrt()[:, None], rows))

        def divide(vector: Tensor) -> Tensor:
            """By the part of the matrix that the leading components leave."""
            scaled = vector * inverse
            if by_row:
                shared = scatter_sum(active.slots, scaled, len(rest)) * coupling
                scaled -= inverse * shared[active.slots]
            return scaled

        factor = cholesky(matrix)
        rows = rows[active.slots].mul_(active.signs[:, :1])
        own, *rivals = columns = active.columns.T.contiguous()
        # Each score column adds up its terms as a bag, so that many classes cost no more.
        bags, terms = columns.flatten().sort(stable=True)
        owners, signs = terms % max(len(index), 1), torch.where(terms < len(index), 1, -1)
        starts = torch.searchsorted(bags, torch.arange(active.width, device=index.device))

        def solve(vector: Tensor) -> Tensor:
            scaled = divide(vector)
            shares = scaled.index_select(0, owners).mul_(signs)
            total = nn.functional.embedding_bag(
                owners, rows, starts, mode="sum", per_sample_weights=shares
            )
            model = solve_factored(factor, ranks.sum(total).view(-1, 1)).view_as(total)
            seen = model.index_select(0, own)
            for rival in rivals:
                seen -= model.index_select(0, rival)
            return scaled.sub_(divide(seen.mul_(rows).sum(1)))

        return solve


def _row_terms(codes: Tensor, rows: Tensor) -> Tensor:
    """Σ_i v_i·v_iᵀ, where v_i is the Kronecker product of codes[i] and rows[i]."""
    size = codes.shape[1] * rows.shape[1]
    total = rows.new_zeros(size, size)
    for part in chunks(len(rows), size):
        products = (codes[part, :, None] * rows[part, None]).flatten(1)
        total.addmm_(products.T, products)
    return total
