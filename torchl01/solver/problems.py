"""A batch of problems at unit scale, and what the solver asks of their rows.

A model is a float64 (problems, width, size + 1) tensor, with a row for each score column. Its last
entry is the intercept, and the feature map gives the others their meaning.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.products import add_along
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Operator

SOLVED_SHARE = 0.4
"""Of the tolerance, for the loop. Rounding the weights and the last scaling need the rest."""
FLOAT32_TOL = 1e-5
"""The finest residual that float32 products resolve, at ‖w‖ = 1: ten times their rounding."""
_LARGEST_COST = 1e12
"""Beyond this or its inverse the answer no longer depends on C, and σ would outrun float64."""


class FeatureMap(Protocol):
    """The rows, in the space in which a model is linear. They are shared, or each problem's own."""

    size: int
    """The entries in a model's row, the intercept not counted."""
    scale: Any
    """A model's norm is this times that of the weight that it exports: a float, or one for each."""
    kernel: Any = None
    """The kernel or list of them; None for linear models."""
    mixture: Any = None
    """The kernels' shares; None for linear models."""
    dtype: torch.dtype
    """That of its products, unless they must be `exact`."""
    badly_scaled: bool = False
    """Whether some column dwarfs the usual one, so that float32 shows little else."""
    has_far_rows: bool = False
    """Whether some row does."""
    row_entries: int = 0
    """What a product with one row costs; 0 for a kernel, where that depends on the working set."""
    first_rows: int
    """How many rows the first working set may hold."""
    max_rows: int
    """How many any may hold."""

    def take(self, problems: Tensor) -> "FeatureMap":
        """Return the map of some of the problems: this one, if they share their rows."""
        return self

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """Return the model as a weight and a bias in the units of the input."""

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        """The inverse of `export`."""

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        """Return the (problems, rows, width) scores; computed in float64 if `exact`."""

    def combination(self, constraints: Constraints, multipliers: Tensor, *, exact: bool) -> Tensor:
        """Return the model Σ_j a_j·code_j·[φ(x_j) 1], over all ranks."""

    def squared_norms(self, model: Tensor) -> Tensor:
        """Return each row's ‖w‖², as (problems, width). By default its entries are w itself."""
        return torch.linalg.vector_norm(model[..., :-1], dim=2).square()

    def operator(self, constraints: Constraints, model: Tensor, dtype: torch.dtype) -> Operator:
        """Return the matrix of a working set, for steps in `dtype` from this model."""


@dataclass(frozen=True, kw_only=True)
class Problems:
    """min ½‖w‖² + Σ_i costs_i·[row i misses a margin], for each of some problems.

    With a ridge λ, each constraint also has a private feature of squared length λ_i = λ/weights_i.
    Its weight is never stored: at a multiplier a, it adds λ_i·a to that one margin, and λ_i·a² to
    ‖w‖². So row i costs min(‖u₊‖²/2λ_i, costs_i).
    """

    feature_map: FeatureMap
    ranks: Ranks
    width: int
    labels: Tensor
    """(problems, rows)"""
    weights: Tensor
    """(problems, rows) float64, of mean 1 among the rows that count. The others have 0."""
    costs: Tensor
    """(problems, rows) float64"""
    C: Tensor
    """(problems, 1): the cost of a row of weight 1, within the range in which the solver works."""
    ridge: Tensor
    """(problems, 1)"""
    ridges: Tensor
    """(problems, rows): each row's λ_i."""
    has_ridge: bool
    """Whether any has one."""
    has_own_costs: bool
    """Whether the costs are other than C times the weights."""
    may_lack_classes: bool
    tol: float
    solved_tol: float
    """The residual at which the loop stops."""

    @classmethod
    def at_unit_scale(
        cls,
        feature_map: FeatureMap,
        *,
        weights: Tensor | None,
        C: Tensor,
        ridge: Tensor,
        costs: Tensor | None = None,
        **others: Any,
    ) -> "Problems":
        """Convert weights, a C, a ridge and any costs that are in the units of the input."""
        units, shape = feature_map.scale**2, others["labels"].shape
        if weights is None:
            C, ridge = C * units, ridge / units
            weights, usual_costs = torch.ones_like(C).expand(shape), C.expand(shape)
        else:
            sums = torch.stack([weights.sum(1, keepdim=True), (weights > 0).sum(1, keepdim=True)])
            mean = torch.div(*others["ranks"].sum(sums)).nan_to_num(1)
            C, ridge, weights = C * (units * mean), ridge / (units * mean), weights / mean
            usual_costs = C * weights
        ridges = (ridge / weights).nan_to_num_(0, 0) if others["has_ridge"] else ridge.expand(shape)
        return cls(
            feature_map=feature_map,
            weights=weights,
            costs=usual_costs if costs is None else costs * units,
            C=C.clamp(1 / _LARGEST_COST, _LARGEST_COST),
            ridge=ridge,
            ridges=ridges,
            has_own_costs=costs is not None,
            **others,
        )

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, problems: Tensor) -> "Problems":
        """Return some of the problems, or copies of them."""
        names = ("labels", "weights", "costs", "C", "ridge", "ridges")
        taken = {name: getattr(self, name).index_select(0, problems) for name in names}
        return replace(self, feature_map=self.feature_map.take(problems), **taken)

    @property
    def classes(self) -> int:
        return max(self.width, 2)

    @property
    def unknowns(self) -> int:
        """The free weights and intercepts of one problem."""
        return (self.classes - 1) * (self.feature_map.size + 1)

    @cached_property
    def total_rows(self) -> int:
        """Of one problem, over all ranks."""
        return self.ranks.count(self.labels.shape[1], self.labels.device)

    def capped(self, sigma: Tensor) -> Tensor:
        """Hold σ to 1/λ. There the step's penalty is the ridge's loss, whatever the multipliers."""
        return sigma.minimum(1 / self.ridge) if self.has_ridge else sigma

    def sum_by_class(self, values: Tensor) -> Tensor:
        """Add up (problems, rows) values as (problems, classes), over all ranks."""
        totals = values.new_zeros(len(self), self.classes)
        return self.ranks.sum(add_along(totals, self.labels, values))

    @cached_property
    def class_weights(self) -> Tensor:
        """(problems, classes)"""
        return self.sum_by_class(self.weights)

    def constraints(self, keys: Tensor, *, distinct: bool = True) -> Constraints:
        return Constraints.of(keys, self.labels, self.width, distinct=distinct)

    def squared_norm(self, model: Tensor) -> Tensor:
        """Return each ‖w‖², as (problems, 1)."""
        return self.feature_map.squared_norms(model).sum(1, keepdim=True).abs_()
