"""One problem as a user or a head states it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.solver.problems import SOLVED_SHARE, FeatureMap, Problems


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One problem of `Problems`, in the units of the input."""

    data: TrainingSet
    feature_map: FeatureMap
    input_C: float
    """For a row whose given weight is 1."""
    tol: float
    input_ridge: float = 0.0
    """For the same row."""
    input_costs: Tensor | None = None
    """(rows,) float64, in the place of C times the weights."""
    solved_share: float = SOLVED_SHARE

    @cached_property
    def as_problems(self) -> Problems:
        """The problem as a batch of one, at unit scale."""
        data = self.data
        one = data.labels.new_ones(1, 1, dtype=torch.float64)
        return Problems.at_unit_scale(
            self.feature_map,
            ranks=data.ranks,
            width=1 if data.num_classes == 2 else len(data.present),
            labels=data.labels[None],
            weights=None if data.weights is None else data.weights[None],
            costs=None if self.input_costs is None else self.input_costs[None],
            C=self.input_C * one,
            ridge=self.input_ridge * one,
            has_ridge=bool(self.input_ridge),
            may_lack_classes=False,
            tol=self.tol,
            solved_tol=self.solved_share * self.tol,
        )
