"""The objective at unit scale, and what the solver asks of a feature map.

A model is a float64 tensor with one row for each score column. Its last entry is the intercept;
the feature map gives the others their meaning.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.margins import BinaryMargin, Constraints, JointMargin, Margin
from torchl01.solver.methods.base import Geometry, WorkingSet
from torchl01.solver.methods.descent import Descent
from torchl01.solver.settings import SolverSettings

LARGEST_COST = 1e12
"""Beyond this or its inverse the answer no longer depends on C, and σ would outrun float64."""


class FeatureMap(Geometry, Protocol):
    """The map φ from rows to the space in which a model is linear."""

    scale: float
    """A model's norm is `scale` times that of the weight that it exports."""
    mixture: Any
    """The kernels' shares; None for the linear map."""
    kernel: Any
    """The kernel or list of them; None for the linear map."""

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """The model as a weight and a bias in the units of the input."""

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        """The inverse of `export`."""

    def class_means(self, labels: Tensor, sizes: Tensor, settings: SolverSettings) -> Tensor:
        """A model whose row c is the mean φ(x) of class c, without intercepts."""

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        """The (rows, width) scores; computed in float64 if `exact`."""

    def stationarity(self, model: Tensor, working: Constraints, multipliers: Tensor) -> float:
        """‖w - Σ_j a_j·code_j·φ(x_j)‖ / ‖w‖"""

    def capacity(self, width: int, iteration: int, settings: SolverSettings) -> int:
        """How many constraints a working set may hold before the path takes a sample."""

    def minimise(self, working: WorkingSet) -> Descent:
        """Solve a working set by the cheapest method."""


@dataclass(kw_only=True)
class Problem:
    """min ½‖w‖² + C·Σ_i weights_i·[row i misses a margin]

    With a ridge λ, each constraint also has a private feature of squared length λ/weights_i. Its
    weight is never stored: at a multiplier a, it adds a·λ/weights_i to that one margin, and
    a²·λ/weights_i to ‖w‖². So row i costs min(weights_i·‖u₊‖²/2λ, C_i), where C_i is C·weights_i
    unless `input_costs` gives each row its own.
    """

    data: TrainingSet
    feature_map: FeatureMap
    input_C: float
    """For the features in their own units, and for a row whose given weight is 1."""
    tol: float
    input_ridge: float = 0.0
    """In the same units, and for the same row."""
    input_costs: Tensor | None = None
    """(rows,) float64, in the same units. Without a ridge, the weights serve for this."""
    settings: SolverSettings = SolverSettings()

    def __post_init__(self) -> None:
        data, mean = self.data, self.data.mean_weight
        self.labels, self.ranks, self.classes = data.labels, data.ranks, len(data.present)
        self.device = self.labels.device
        self.margin: Margin = BinaryMargin() if data.num_classes == 2 else JointMargin(self.classes)
        self.weights = None if data.weights is None else data.weights / mean
        self.units = self.feature_map.scale**2
        """The factor from the user's objective or multiplier to that at unit scale."""
        self.unclamped_C = self.input_C * self.units * mean
        """C at unit scale, for a row of mean weight."""
        self.C = min(max(self.unclamped_C, 1 / LARGEST_COST), LARGEST_COST)
        """The same, within the range in which the solver can work."""
        self.ridge = self.input_ridge / (self.units * mean)
        self.largest_sigma = 1 / self.ridge if self.ridge else math.inf
        """The upper limit of σ, 1/λ. There a step's penalty equals the ridge's loss, so the step
        solves the kept rows' SVM exactly, whatever the multipliers were."""

    @property
    def row_ridges(self) -> float | Tensor:
        """Each row's ridge, or one number if they are all the same."""
        return self.ridge / self.weights if self.ridge and self.weights is not None else self.ridge

    @cached_property
    def costs(self) -> Tensor:
        """(rows,): what giving up each row costs, at unit scale."""
        if self.input_costs is not None:
            return self.input_costs * self.units
        if self.weights is not None:
            return self.unclamped_C * self.weights
        one = torch.full((1,), self.unclamped_C, dtype=torch.float64, device=self.device)
        return one.expand(len(self.labels))

    def cost_of(self, given_up: Tensor) -> Tensor:
        """Return the total cost of this rank's rows in a mask."""
        return self.costs.where(given_up, 0).sum()

    def ridge_weights(self, keys: Tensor) -> Tensor | float:
        """What each constraint's ridge is divided by: its row's weight, if there is a ridge."""
        if not self.ridge or self.weights is None:
            return 1.0
        return self.weights[keys // self.margin.width]

    @cached_property
    def class_sizes(self) -> Tensor:
        """(classes,): the rows in each class, over all ranks."""
        return self.ranks.sum(scatter_sum(self.labels, torch.ones_like(self.labels), self.classes))

    @cached_property
    def total_rows(self) -> int:
        return self.ranks.count(len(self.labels), self.device)

    @property
    def work(self) -> int:
        """The multiply-adds in one scan of all rows."""
        return self.total_rows * self.feature_map.size * self.margin.width

    def capacity(self, iteration: int = 0) -> int:
        """How many constraints a working set may hold before the path takes a sample."""
        return self.feature_map.capacity(self.margin.width, iteration, self.settings)

    def squared_norm(self, model: Tensor) -> float:
        """Return ‖w‖²."""
        return max(float(self.feature_map.inner(model, model)), 0.0)

    def shortfalls(self, model: Tensor) -> Tensor:
        """Each row's largest shortfall u."""
        return self._by_row(model, lambda shortfalls: shortfalls.amax(1))

    def shortfall_norms(self, model: Tensor) -> Tensor:
        """Each row's ‖u₊‖, over its rivals."""
        return self._by_row(model, lambda u: torch.linalg.vector_norm(u.clamp_min_(0), dim=1))

    def _by_row(self, model: Tensor, summarise: Callable[[Tensor], Tensor]) -> Tensor:
        found = model.new_empty(len(self.labels))
        for part in chunks(len(found), self.margin.width, 1 << 19):
            scores = self.feature_map.scores(model, part)
            found[part] = summarise(self.margin.shortfall(scores, self.labels[part]))
        return found

    def zero_model(self) -> Tensor:
        """Return the model with w = 0 and b = 0."""
        shape = (self.margin.width, self.feature_map.size + 1)
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def constant_model(self) -> tuple[Tensor, float]:
        """Return the model that always names the heaviest class, and its objective for the user."""
        totals = self.class_sizes.double()
        if self.weights is not None:
            totals = self.ranks.sum(scatter_sum(self.labels, self.weights, self.classes))
        model = self.zero_model()
        model[:, -1] = self.margin.indicator(totals.argmax()[None])[0]
        return model, self.unclamped_C * float(totals.sum() - totals.max()) / self.units
