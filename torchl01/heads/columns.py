"""The columns that a linear fit sees: no empty ones, and none that hides the others by its size."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.columns import ColumnStatistics
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result


@dataclass(frozen=True)
class Columns:
    """A change of a linear fit's columns. By default it changes nothing."""

    used: Tensor | None = None
    """A mask of the given columns. The others have no entry, so their weights are 0."""
    scale: Tensor | None = None
    """A factor for each used column."""

    def of_rows(self, x: Matrix) -> Matrix:
        """Return rows in the fit's columns."""
        if self.used is not None:
            x = x.with_columns(self.used) if isinstance(x, SparseRows) else x[:][:, self.used]
        return x if self.scale is None else x * self.scale

    def of_weight(self, weight: Tensor) -> Tensor:
        """Return the weight that gives the same scores on those."""
        if self.used is not None:
            weight = weight.to(self.used.device)[..., self.used]
        return weight if self.scale is None else weight.to(self.scale.device) / self.scale

    def restore(self, result: Result) -> Result:
        """Return a result for the given columns."""
        weight, scale = result.weight, None if self.scale is None else self.scale.to(result.weight)
        if scale is not None:
            weight = weight * scale
        if self.used is not None:
            used = self.used.to(weight.device)
            weight = weight.new_zeros(*weight.shape[:-1], len(used)).masked_scatter(used, weight)
            if scale is not None:
                scale = scale.new_ones(len(used)).masked_scatter(used, scale)
        return replace(result, weight=weight, column_scale=scale)


def linear_columns(data: TrainingSet, *, evens: bool) -> tuple[Columns, TrainingSet, FeatureMap]:
    """Choose the columns, and return them with the rows in them and their feature map.

    One ridge cannot suit columns in very different units, so a fit that `evens` rescales those.
    """
    used = None
    if isinstance(data.x, SparseRows):
        entries = data.ranks.sum(torch.bincount(data.x.columns, minlength=data.x.shape[1]))
        if entries.any() and not entries.all():
            used = entries > 0
            data = replace(data, x=data.x.with_columns(used))
    feature_map, scale = LinearMap(data.x, data.ranks), None
    if evens:
        scale = ColumnStatistics(feature_map.rows, data.labels, len(data.present)).evening_scale()
    if scale is not None:
        data = replace(data, x=data.x * scale)
        feature_map = LinearMap(data.x, data.ranks)
    return Columns(used, scale), data, feature_map
