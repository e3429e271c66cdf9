"""Newton's method by a Cholesky factor over the weights: (28) and (29) of Wang et al.

It is for few weights, however many the rows, and is blind to the columns' units.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchl01.linalg.factor import batched_cholesky, solve_factored
from torchl01.linalg.products import add_along, chunks_or_empty
from torchl01.solver.methods.base import INTERCEPT_DAMPING, MAX_FACTOR, Method, Operator, Shape


class FeatureSide(Method):
    """With many classes, the unknowns are each class's weights less those of the last class.

    What all classes share changes no margin, and would leave the matrix nearly singular.
    """

    def __init__(self, operator: Operator, planned_steps: int) -> None:
        super().__init__(operator, planned_steps)
        constraints, rows = operator.constraints, operator.features()
        problems, width, size = len(constraints.slots), constraints.width, rows.shape[2]
        self.rows = rows.expand(problems, -1, -1)
        is_weight = (torch.arange(size, device=rows.device) < size - 1).to(rows.dtype)
        classes = torch.eye(max(width - 1, 1), dtype=rows.dtype, device=rows.device)
        if width == 1:
            if not constraints.one_for_each_row:
                self.rows = self.rows.mT.gather(
                    2, constraints.slots[:, None].expand(-1, size, -1)
                ).mT
        else:
            classes -= 1 / width
            # Each constraint adds its row's outer product to the block of its pair of classes.
            first, second = torch.triu_indices(width, width, 1, device="cpu")
            pairs = torch.zeros(width, width, dtype=torch.long, device="cpu")
            pairs[first, second] = pairs[second, first] = torch.arange(len(first), device="cpu")
            self.pairs, self.pair_count = pairs.to(rows.device, non_blocking=True), len(first)
            own_pairs = self.pairs[constraints.labels, constraints.rivals]
            self.places = own_pairs * rows.shape[1] + constraints.slots
            few = len(chunks_or_empty(rows[0], size**2)) == 1
            self.outer_products = list(self._outer_products()) if few else None
        self.of_norm = torch.kron(classes, is_weight.diag())
        self.is_intercept = 1 - is_weight.repeat(len(classes))

    @staticmethod
    def cost(shape: Shape) -> float:
        """The Hessian, its factor, and the traffic of both."""
        rivals = max(shape.width - 1, 1)
        if shape.columns is None or (unknowns := rivals * (shape.columns + 1)) > MAX_FACTOR:
            return math.inf
        hessian = rivals * (rivals + 1) / 2 * shape.rows * (shape.columns + 8) ** 2
        return hessian + unknowns**3 / 3 + 100 * unknowns**2

    def _outer_products(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield those of the rows, flat and a few at a time."""
        rows = self.operator.features().mT
        for part in chunks_or_empty(rows[0].T, rows.shape[1] ** 2):
            yield part, (rows[:, :, None, part] * rows[:, None, :, part]).flatten(1, 2).mT

    def _of_constraints(self, curvature: Tensor) -> Tensor:
        """Return Aᵀ·diag(curvature)·A, on this rank's rows."""
        rows, width = self.rows, self.operator.constraints.width
        problems, count, size = rows.shape
        if width == 1:
            return (rows.mT * curvature[:, None]) @ rows
        by_pair = add_along(
            rows.new_zeros(problems, self.pair_count * count), self.places, curvature
        )
        by_pair = by_pair.view(problems, self.pair_count, count)
        grams = rows.new_zeros(problems, self.pair_count, size * size)
        for part, outer in self.outer_products or self._outer_products():
            grams += by_pair[..., part] @ outer
        blocks = grams.index_select(1, self.pairs[:-1].flatten()).neg_()
        blocks = blocks.view(problems, width - 1, width, size, size)
        diagonal = blocks.diagonal(dim1=1, dim2=2).zero_()
        diagonal.sub_(blocks.sum(2).permute(0, 2, 3, 1))
        return blocks[:, :, :-1].transpose(2, 3).reshape(problems, *self.of_norm.shape)

    def factorise(self, curvature: Tensor, sigma: Tensor) -> None:
        hessian = self.operator.ranks.sum(self._of_constraints(curvature)).add_(self.of_norm)
        hessian.diagonal(dim1=1, dim2=2).addcmul_(sigma, self.is_intercept, value=INTERCEPT_DAMPING)
        self.factor = batched_cholesky(hessian)

    def divide(self, descent: Tensor) -> Tensor:
        if descent.shape[1] == 1:
            return solve_factored(self.factor, descent.mT).mT
        shared = descent.mean(1, keepdim=True)
        right = (descent - shared)[:, :-1]
        change = solve_factored(self.factor, right.flatten(1)[..., None]).view_as(right)
        change = torch.nn.functional.pad(change, (0, 0, 0, 1))
        return change.sub_(change.mean(1, keepdim=True) - shared)
