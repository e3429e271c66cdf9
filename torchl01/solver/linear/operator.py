"""The matrix of a linear working set, A_T in Wang et al., as a pair of products."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.data.scaling import ScaledRows
from torchl01.data.sparse_scaling import SparseScaledRows
from torchl01.linalg.moments import distances
from torchl01.linalg.products import chunks, combine, project, scatter_sum
from torchl01.linalg.sampled import SampledProduct
from torchl01.linalg.stored import dense
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Basis, Operator


def shared_scores(scores: Tensor, problems: int) -> Tensor:
    """View the (rows, problems·width) scores on shared rows as (problems, rows, width)."""
    return scores.unflatten(1, (problems, scores.shape[1] // problems)).transpose(0, 1)


def shared_coefficients(coefficients: Tensor) -> Tensor:
    """The inverse of `shared_scores`."""
    return coefficients.transpose(0, 1).flatten(1)


class OwnRows(Operator):
    """For problems that each have their own (problems, rows, columns + 1) rows [x 1]."""

    def __init__(self, block: Tensor, constraints: Constraints) -> None:
        self.block, self.constraints = block, constraints
        self.dtype, self.ranks = block.dtype, Ranks()

    def margins(self, model: Tensor) -> Tensor:
        return self.constraints.margins((model @ self.block.mT).mT)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        return self.constraints.spread(multipliers).mT @ self.block

    def features(self) -> Tensor:
        return self.block

    @cached_property
    def _gram(self) -> Tensor:
        return self.block[..., :-1] @ self.block[..., :-1].mT

    def gram(self, slots: Tensor) -> Tensor:
        return square_blocks(self._gram, slots)


def square_blocks(matrices: Tensor, places: Tensor) -> Tensor:
    """Return of (problems or 1, size, size) matrices the blocks at (problems, count) places."""
    if len(matrices) == 1:
        strips = torch.nn.functional.embedding(places, matrices[0])
    else:
        strips = matrices.gather(1, places[..., None].expand(-1, -1, matrices.shape[2]))
    return strips.gather(2, places[:, None].expand(-1, places.shape[1], -1))


class SharedRows(Operator):
    """For rows that stay where they are: dense, sparse or on disk. A product serves all problems.

    If it names most rows, it takes all, since reading them in order is faster than picking.
    """

    def __init__(self, rows: ScaledRows, constraints: Constraints, dtype: torch.dtype) -> None:
        self.rows, self.constraints, self.dtype, self.ranks = rows, constraints, dtype, rows.ranks
        self.exact = dtype == torch.float64

    @cached_property
    def _view(self) -> tuple[ScaledRows, Tensor | slice, Constraints]:
        """The rows that a product reads, which of them, and the constraints as it sees them."""
        rows, constraints = self.rows, self.constraints
        sparse = isinstance(rows, SparseScaledRows)
        in_order = sparse or (rows.in_place and self.dtype == rows.dtype)
        if in_order and 3 * len(constraints.rows) > len(rows.x):
            everyone = torch.arange(len(rows.x), device=rows.x.device)
            slots = constraints.rows[constraints.slots]
            return rows, slice(None), replace(constraints, rows=everyone, slots=slots)
        if isinstance(rows, SparseScaledRows):
            return rows.subset(constraints.rows), slice(None), constraints
        return rows, constraints.rows, constraints

    def margins(self, model: Tensor) -> Tensor:
        rows, which, constraints = self._view
        scores = rows.scores(model.flatten(0, 1).double(), which, self.exact)
        return constraints.margins(shared_scores(scores, len(model))).to(self.dtype)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        rows, which, constraints = self._view
        sums = rows.combine(which, shared_coefficients(constraints.spread(multipliers)), self.exact)
        return self.ranks.sum(sums.to(self.dtype)).unflatten(0, (len(multipliers), -1))

    def features(self) -> Tensor:
        block = self.rows.block(self.constraints.rows, self.dtype)
        return torch.nn.functional.pad(block, (0, 1), value=1.0)[None]

    @cached_property
    def _gram(self) -> Tensor:
        return self.rows.gram(self.constraints.rows, self.constraints.rows, self.dtype)

    def gram(self, slots: Tensor) -> Tensor:
        if len(self.constraints.rows) ** 2 <= 8 * slots.shape[1] * slots.numel():
            return square_blocks(self._gram[None], slots)
        chosen = self.constraints.rows[slots]
        return torch.stack([self.rows.gram(each, each, self.dtype) for each in chosen])

    def basis(self, rank: int) -> Basis:
        rows, size = self.rows, self.rows.x.shape[1]
        if not isinstance(rows, SparseScaledRows):
            return Basis(rows.spectrum.vectors[-rank:].to(self.dtype), size)
        if rows.is_wide:
            # Such columns are nearly uncorrelated, but their variances differ vastly.
            none = rows.mean.new_zeros(0, size, dtype=self.dtype)
            return Basis(none[:, :0], size, none, none, rows.variances.to(self.dtype))
        return Basis.along(rows.spectrum.vectors.to(self.dtype), rank=rank, dimensions=size)

    def coordinates(self, slots: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
        rows, chosen = self.rows, self.constraints.rows[slots.flatten()]
        if basis.vectors is None:
            block = rows.block(chosen, self.dtype).unflatten(0, slots.shape)
            return block, torch.linalg.vector_norm(block, dim=2).square_()
        axes = torch.nn.functional.pad(basis.vectors.double(), (0, 1))
        along = rows.scores(axes, chosen, exact=False).to(self.dtype).unflatten(0, slots.shape)
        lengths = distances(rows.x[chosen], rows.mean, rows.scale).view_as(slots)
        return along, lengths.square_().to(self.dtype)


class CopiedRows(SharedRows):
    """For a working set whose rows take so little memory that they are copied out."""

    def __init__(self, rows: ScaledRows, constraints: Constraints, dtype: torch.dtype) -> None:
        super().__init__(rows, constraints, dtype)
        self.block = rows.mean.new_ones(len(constraints.rows), len(rows.mean) + 1, dtype=dtype)
        for part in chunks(constraints.rows, len(rows.mean), 1 << 18):
            self.block[part, :-1] = rows.block(constraints.rows[part], dtype)

    def margins(self, model: Tensor) -> Tensor:
        scores = project(self.block, model.flatten(0, 1))
        return self.constraints.margins(shared_scores(scores, len(model)))

    def adjoint(self, multipliers: Tensor) -> Tensor:
        sums = combine(self.block, shared_coefficients(self.constraints.spread(multipliers)))
        return self.ranks.sum(sums).unflatten(0, (len(multipliers), -1))

    def features(self) -> Tensor:
        return self.block[None]


class SampledScores(SharedRows):
    """Computes only the scores that some constraint names: for one problem of many classes.

    It needs the CPU, and no copy of rows that can be read in place.
    """

    def __init__(self, rows: ScaledRows, constraints: Constraints) -> None:
        super().__init__(rows, constraints, rows.dtype)
        width = constraints.width
        entries, places = torch.cat(constraints.entries).unique(return_inverse=True)
        (self.own, self.rival), slots, self.columns = places, entries // width, entries % width
        if rows.in_place:
            tall, slots = dense(rows.x), constraints.rows[slots]
        else:
            tall = rows.block(constraints.rows)
        self.product = SampledProduct(tall, slots, self.columns, width)

    def margins(self, model: Tensor) -> Tensor:
        weight, bias = model[0, :, :-1], model[0, :, -1]
        if self.rows.in_place:
            weight, bias = self.rows.to_input_units(model[0])
        scores = self.product.project(weight).add_(bias.index_select(0, self.columns))
        return (scores.index_select(0, self.own) - scores.index_select(0, self.rival))[None]

    def adjoint(self, multipliers: Tensor) -> Tensor:
        values = scatter_sum(self.own, multipliers[0], len(self.columns))
        values.index_add_(0, self.rival, multipliers[0], alpha=-1)
        bias = scatter_sum(self.columns, values.double(), self.constraints.width).to(self.dtype)
        weight = self.product.combine(values)
        if self.rows.in_place:
            weight.addr_(bias, self.rows.mean.to(self.dtype), alpha=-1).div_(self.rows.scale)
        return self.ranks.sum(torch.cat([weight, bias[:, None]], 1))[None]
