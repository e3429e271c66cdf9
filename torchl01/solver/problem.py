"""The problem that the loop solves, and what it asks of a feature map.

A model is a float64 tensor with one row for each score column. Its last entry is the intercept;
the feature map gives the others their meaning.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.margins import Constraints, Margin
from torchl01.solver.ranks import Ranks


class Direction(NamedTuple):
    """A change to the model, with all that a line search needs to know of it."""

    change: Tensor
    margins: Tensor
    """The change in the working set's margins."""
    slope: Tensor
    """<w, change>"""
    curvature: Tensor
    """‖change‖²"""


class Descent(NamedTuple):
    """Where the steps on one working set ended."""

    model: Tensor
    z: Tensor
    residual: float
    """The last one measured."""
    steps: int
    converged: bool


class Operator(Protocol):
    """The matrix of a working set, A_T in Wang et al., on this rank's rows."""

    def margins(self, model: Tensor) -> Tensor:
        """Each constraint's margin."""

    def adjoint(self, multipliers: Tensor) -> Tensor:
        """The model Σ_j a_j·code_j·[φ(x_j) 1]."""


@dataclass
class Subproblem:
    """min ½‖w‖² + ½ Σ_j stiffness_j·(z_j)₊² on one working set, where z falls as margins rise."""

    problem: "Problem"
    model: Tensor
    keys: Tensor
    constraints: Constraints
    z: Tensor
    shifts: Tensor
    stiffness: Tensor
    sigma: float
    guess: Tensor
    """The constraints that are expected to end up active."""
    doubt: float
    """How far outside its margin the guess reaches."""
    finishing: bool
    """Whether it must be solved in full; on the path a few steps do."""
    exact: bool
    """Whether products need float64."""
    memory: dict[str, Any]
    """Holds a factorisation from one iteration to the next."""
    gradient_steps: int
    """How many to take on the path, if Newton's are too dear."""


class System(Protocol):
    """A way to find descent directions for a `Subproblem`."""

    newton: bool
    """Whether directions are Newton steps, of which a few suffice."""
    pivots: bool
    """Whether to take whole steps for as long as they bring the active set nearer to rest."""

    def residual(self, model: Tensor, multipliers: Tensor) -> float:
        """The relative size of the gradient, given multipliers = stiffness·z₊."""

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        """A descent direction at the point last given to `residual`."""


class FeatureMap(Protocol):
    """How rows become scores."""

    size: int
    """The number of entries in a model's row, the intercept not counted."""
    scale: float
    """A model's norm is `scale` times that of the weight that it exports."""
    mixture: Any
    """The kernels' shares; None for the linear map."""
    kernel: Any
    """The kernel or list of them; None for the linear map."""

    @property
    def principal(self) -> Callable[[Tensor, int], tuple[Tensor, Tensor]] | None:
        """If the map can give them: some rows' leading principal components, and their ‖rest‖²."""

    def export(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """The model as a weight and a bias in the units of the input."""

    def load(self, weight: Tensor, bias: Tensor) -> Tensor:
        """The inverse of `export`."""

    def class_means(self, labels: Tensor, sizes: Tensor) -> Tensor:
        """A model whose row c is the mean φ(x) of class c, without intercepts."""

    def scores(self, model: Tensor, rows: Tensor | slice, *, exact: bool = False) -> Tensor:
        """The (rows, width) scores; computed in float64 if `exact`."""

    def predict(self, model: Tensor, x: Tensor) -> Tensor:
        """The scores of rows that are not training rows."""

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """<w, w'> for two models."""

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        """<φ(x_i), φ(x_j)> for two lists of rows."""

    def stationarity(self, model: Tensor, working: Constraints, multipliers: Tensor) -> float:
        """‖w - Σ_j a_j·code_j·φ(x_j)‖ / ‖w‖"""

    def capacity(self, width: int, iteration: int) -> int:
        """How many constraints a working set may hold before the path takes a sample."""

    def system(self, task: Subproblem) -> System:
        """The cheapest way to solve `task`."""

    def minimise(self, task: Subproblem, descend: Callable[[Subproblem], Descent]) -> Descent:
        """Solve `task` by `descend`, and with it anything that the map itself has to learn."""


@dataclass
class Problem:
    """min ½‖w‖² + C·Σ_i weights_i·[row i misses a margin]"""

    features: FeatureMap
    labels: Tensor
    """0 .. classes - 1. Each class has a row on some rank."""
    classes: int
    margin: Margin
    C: float
    weights: Tensor | None
    """Float64, positive and of mean 1; None for all ones."""
    ranks: Ranks
    tol: float

    @property
    def device(self) -> torch.device:
        return self.labels.device

    @cached_property
    def class_sizes(self) -> Tensor:
        return self.ranks.sum(torch.bincount(self.labels, minlength=self.classes))

    @cached_property
    def class_weights(self) -> Tensor:
        if self.weights is None:
            return self.class_sizes.double()
        return self.ranks.sum(scatter_sum(self.labels, self.weights, self.classes))

    @cached_property
    def total_rows(self) -> int:
        return int(self.class_sizes.sum())

    @property
    def work(self) -> int:
        """The multiply-adds in one scan of all rows."""
        return self.total_rows * self.features.size * self.margin.width

    def squared_norm(self, model: Tensor) -> float:
        return max(float(self.features.inner(model, model)), 0.0)

    def shortfalls(self, model: Tensor) -> Tensor:
        """Each row's largest shortfall u."""
        found = model.new_empty(len(self.labels))
        for part in chunks(len(found), self.margin.width, 1 << 19):
            scores = self.features.scores(model, part)
            found[part] = self.margin.shortfall(scores, self.labels[part]).amax(1)
        return found

    def zero_model(self) -> Tensor:
        shape = (self.margin.width, self.features.size + 1)
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def constant_model(self) -> tuple[Tensor, float]:
        """The best model with w = 0, which predicts the heaviest class, and its objective."""
        model = self.zero_model()
        model[:, -1] = self.margin.indicator(self.class_weights.argmax()[None])[0]
        return model, self.C * float(self.class_weights.sum() - self.class_weights.max())
