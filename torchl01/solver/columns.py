"""The columns that a linear fit sees: no empty ones, and none that hides the others by its size."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchl01.data.columns import ColumnStatistics
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix
from torchl01.solver.batch.result import BatchResult
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result

SomeResult = TypeVar("SomeResult", Result, BatchResult)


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

    def restore(self, result: SomeResult) -> SomeResult:
        """Return a result for the given columns."""
        if self.scale is None:
            return replace(result, weight=self.spread(result.weight, 0))
        scale = self.scale.to(result.weight)
        weight = self.spread(result.weight * scale, 0)
        return replace(result, weight=weight, column_scale=self.spread(scale, 1))

    def spread(self, values: Tensor, missing: float) -> Tensor:
        """Lay out (..., used columns) values by the given columns, with `missing` elsewhere."""
        if self.used is None:
            return values
        places = self.used.nonzero()[:, 0].to(values.device)
        whole = values.new_full((*values.shape[:-1], len(self.used)), missing)
        return whole.index_copy_(-1, places, values)

    @classmethod
    def in_use(cls, x: Matrix, ranks: Ranks) -> "Columns":
        """Return the columns of sparse rows that have an entry on some rank."""
        if not isinstance(x, SparseRows):
            return cls()
        used = ranks.sum(torch.bincount(x.columns, minlength=x.shape[1])) > 0
        return cls(used if used.any() and not used.all() else None)


def linear_columns(data: TrainingSet, *, rescales: bool) -> tuple[Columns, TrainingSet, FeatureMap]:
    """Choose the columns, and return them with the rows in them and their feature map.

    One ridge cannot suit columns in very different units, so a fit may have those rescaled.
    """
    columns = Columns.in_use(data.x, data.ranks)
    data = replace(data, x=columns.of_rows(data.x))
    feature_map, scale = LinearMap(data.x, data.ranks), None
    if rescales:
        scale = ColumnStatistics(feature_map.rows, data.labels, len(data.present)).evening_scale()
    if scale is not None:
        data = replace(data, x=data.x * scale)
        feature_map = LinearMap(data.x, data.ranks)
    return replace(columns, scale=scale), data, feature_map
