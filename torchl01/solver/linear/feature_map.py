"""The linear feature map of shared rows: a model holds [w b] for the centred, scaled features."""

import torch
from torch import Tensor

from torchl01.data.limits import MAX_ROWS
from torchl01.data.ranks import Ranks
from torchl01.data.sparse_scaling import SparseScaledRows, scaled_rows
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix
from torchl01.solver.linear.operator import CopiedRows, SampledScores, SharedRows, shared_scores
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Operator
from torchl01.solver.problems import FeatureMap

FIRST_ROWS = 5000
"""Or four for each column, if that is more. So many place the first boundary well enough."""
_MIN_COPY_BYTES = 12 << 20
"""An operator may copy so many bytes of rows, or a fifth of the input if that is more."""
_SCORES_PER_READ = 1.5
"""A dense product reads a row in the time of so many sampled scores."""
_CLASSES_PER_SAMPLED_SCORE = 16
"""And it scores so many classes in the time of one."""


class LinearMap(FeatureMap):
    """The map φ(x) = (x - mean) / scale."""

    max_rows = MAX_ROWS

    def __init__(self, x: Matrix, ranks: Ranks) -> None:
        self.rows = scaled_rows(x, ranks)
        self.size, self.scale, self.dtype = x.shape[1], self.rows.scale, self.rows.dtype
        self.row_entries = self.size
        if isinstance(x, SparseRows):  # A stored entry costs what several do in a dense product.
            entries = ranks.count(len(x.values), x.device) // ranks.count(len(x), x.device)
            self.row_entries = min(self.size, 8 * (entries + 1))
        self.first_rows = max(FIRST_ROWS, 4 * self.size)
        self.badly_scaled, self.has_far_rows = self.rows.badly_scaled, self.rows.has_far_rows

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.to_input_units(model)

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        return self.rows.from_input_units(weight, bias)

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        return shared_scores(self.rows.scores(model.flatten(0, 1), rows, exact), len(model))

    def combination(self, constraints: Constraints, multipliers: Tensor, *, exact: bool) -> Tensor:
        dtype = torch.float64 if exact else self.dtype
        operator = self._operator(constraints, dtype, may_copy=False)
        return operator.adjoint(multipliers.to(dtype)).double()

    def operator(self, constraints: Constraints, model: Tensor, dtype: torch.dtype) -> Operator:
        x = self.rows.x
        budget = max(_MIN_COPY_BYTES, x.shape.numel() * x.dtype.itemsize // 5)
        fits = len(constraints.rows) * self.size * dtype.itemsize <= budget
        return self._operator(constraints, dtype, may_copy=fits)

    def _operator(
        self, constraints: Constraints, dtype: torch.dtype, *, may_copy: bool
    ) -> Operator:
        """Return the one whose products are cheapest."""
        rows, (problems, count) = self.rows, constraints.slots.shape
        if isinstance(rows, SparseScaledRows):
            return SharedRows(rows, constraints, dtype)
        can_sample = problems == 1 and count and constraints.width > 1 and dtype == rows.dtype
        if can_sample and rows.x.device.type == "cpu" and (may_copy or rows.in_place):
            # Both costs are in sampled scores: one for each row's label, and one for each rival.
            named = len(constraints.rows)
            read = named if may_copy else min(len(rows.x), 3 * named)
            if named + count <= read * (
                _SCORES_PER_READ + constraints.width / _CLASSES_PER_SAMPLED_SCORE
            ):
                return SampledScores(rows, constraints)
        return (CopiedRows if may_copy else SharedRows)(rows, constraints, dtype)
