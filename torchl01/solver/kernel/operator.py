"""The matrix of a kernel's working set, on a block of kernel values."""

from dataclasses import replace

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.factor import leading_eigenpairs
from torchl01.linalg.products import project
from torchl01.solver.linear.operator import square_blocks
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Basis, Operator

_AXES_PER_RANK = 3
"""Eigenfunctions in the preconditioner's basis, and landmark rows for each of those."""
_SMOOTH_AXES = 128
"""The eigenfunctions that take over from rows which must leave a crowded block."""
_HARMLESS = 0.02
"""In margins: so small a jump disturbs neither the prox nor the next steps."""


class KernelOperator(Operator):
    """Its models hold a function's coefficients on some `rows`, its values there, and b.

    So a move takes one product with the (problems or 1, rows, rows) `block`. The feature map's
    models have `size` coefficients, of which only those on these rows may be other than 0.
    """

    def __init__(
        self,
        block: Tensor,
        rows: Tensor,
        constraints: Constraints,
        size: int,
        *,
        crowded: bool = False,
    ) -> None:
        self.block, self.rows, self.size = block, rows, size
        self.dtype, self.ranks = block.dtype, Ranks()
        slots = torch.searchsorted(rows, constraints.rows)[constraints.slots]
        self.constraints = replace(constraints, rows=rows, slots=slots)
        self.crowded = crowded

    @staticmethod
    def combination(constraints: Constraints, multipliers: Tensor, size: int) -> Tensor:
        """Return the feature map's model Σ_j a_j·code_j·[φ(x_j) 1]."""
        coefficients = constraints.spread(multipliers).mT
        model = coefficients.new_zeros(*coefficients.shape[:2], size + 1)
        model[..., -1] = coefficients.sum(2)
        return model.index_copy_(2, constraints.rows, coefficients)

    def values(self, coefficients: Tensor, block: Tensor) -> Tensor:
        """Return the values on the rows, of functions with (problems, width, rows) coefficients."""
        if len(block) > 1:
            return coefficients @ block
        return project(block[0], coefficients.flatten(0, 1)).T.reshape(coefficients.shape)

    def with_values(self, coefficients: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([coefficients, self.values(coefficients, self.block), bias], 2)

    def split(self, model: Tensor) -> tuple[Tensor, ...]:
        """Return a model's coefficients, values and intercepts."""
        return model.split([len(self.rows), len(self.rows), 1], 2)

    def load(self, model: Tensor) -> Tensor:
        model = model.to(self.dtype)
        return self.with_values(model.index_select(2, self.rows), model[..., -1:])

    def store(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """Clear the coefficients of the rows that have no multiplier, so that the model is sparse.

        Moves only let those fade. They stay until that is harmless, unless the block is `crowded`.
        """
        coefficients, _, bias = self.split(model)
        held = self.constraints.row_sums(multipliers)[:, None] > 0
        stale = coefficients * ~held
        if self.crowded:  # Their smooth part would be missed most, so the others take it over.
            axes, values = self._eigenfunctions(_SMOOTH_AXES, held.any(0)[0].nonzero()[:, 0])
            stale -= stale @ values.T @ axes
        else:
            stale *= self.values(stale, self.block).abs().amax((1, 2), keepdim=True) < _HARMLESS
        coefficients = coefficients - stale
        whole = model.new_zeros(*model.shape[:2], self.size + 1, dtype=torch.float64)
        whole[..., -1:] = bias
        return whole.index_copy_(2, self.rows, coefficients.double())

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        return (self.split(left)[0] * self.split(right)[1]).sum((1, 2))[:, None]

    def margins(self, model: Tensor) -> Tensor:
        _, values, bias = self.split(model)
        return self.constraints.margins((values + bias).mT)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        coefficients = self.constraints.spread(multipliers).mT
        return self.with_values(coefficients, coefficients.sum(2, keepdim=True))

    def descent(self, model: Tensor, multipliers: Tensor) -> Tensor:
        # Subtracting before the product keeps its rounding as small as the gradient.
        coefficients = self.constraints.spread(multipliers).mT
        bias = coefficients.sum(2, keepdim=True)
        return self.with_values(coefficients - self.split(model)[0], bias)

    def gram(self, slots: Tensor) -> Tensor:
        return square_blocks(self.block, slots)

    def basis(self, rank: int) -> Basis:
        places = self.constraints.slots.unique()
        coefficients, values = self._eigenfunctions(_AXES_PER_RANK * rank, places)
        vectors = torch.cat([coefficients, values], 1)
        duals = torch.cat([torch.zeros_like(values), coefficients], 1)
        return Basis.along(vectors, duals, rank=rank, dimensions=len(self.rows))

    def _eigenfunctions(self, count: int, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return Nyström's, as coefficients and values, from landmarks among some of the rows."""
        landmarks = places[:: max(len(places) // (_AXES_PER_RANK * count), 1)]
        strip = self.block[0].index_select(0, landmarks)
        among = strip.index_select(1, landmarks)
        spectrum, axes = leading_eigenpairs(lambda v: v @ among, len(among), count, among)
        axes = axes * spectrum.rsqrt().where(spectrum > 1e-5 * spectrum[-1:], 0)[:, None]
        values = axes @ strip
        return torch.zeros_like(values).index_copy_(1, landmarks, axes), values

    def coordinates(self, slots: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
        assert basis.vectors is not None
        values = basis.vectors[:, len(self.rows) :].T
        return values[slots], self.block[0].diagonal()[slots]
