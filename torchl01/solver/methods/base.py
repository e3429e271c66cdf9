"""The small problem that one iteration solves, and what a method for it must provide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.solver.margins import Constraints, Margin
from torchl01.solver.settings import SolverSettings

Principal = Callable[[Tensor, int], tuple[Tensor, Tensor]]
"""Gives some rows' leading principal components, and the squared norm that those leave."""


class Geometry(Protocol):
    """The inner products of a feature map."""

    size: int
    """The number of entries in a model's row, the intercept not counted."""

    @property
    def principal(self) -> Principal | None:
        """None if the rows have no useful principal components."""

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """<w, w'> for two models."""

    def gram(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
        """<φ(x_i), φ(x_j)> for two lists of rows."""


class Operator(Protocol):
    """The matrix of a working set, A_T in Wang et al., on this rank's rows."""

    def margins(self, model: Tensor) -> Tensor:
        """Each constraint's margin."""

    def adjoint(self, multipliers: Tensor) -> Tensor:
        """The model Σ_j a_j·code_j·[φ(x_j) 1]."""

    def subset(self, index: Tensor) -> "Operator":
        """Return the operator of some of the constraints."""


@dataclass(frozen=True, kw_only=True)
class StepRules:
    """What a phase asks of one iteration."""

    band: float
    """h = √(2C/σ): unless the kept rows are fixed, one whose shortfall is beyond it is given up."""
    slack: float
    """How far outside its margin a constraint may be and still be watched."""
    max_rivals: int | None = None
    """The most constraints that one row brings."""
    gradient_steps: int = 0
    """How many to take if Newton's are too dear. 0 asks for a full solve."""
    guess_slack: float = 0.0
    """How far outside its margin a constraint is still expected to end up active."""
    exact: bool = False
    """Whether products need float64."""
    soft: bool = False
    """Whether a ridge conditions the problem so well that gradient steps can solve it in full."""

    @property
    def full_solve(self) -> bool:
        """Whether the working set is to be solved to the tolerance, and not just improved."""
        return not self.gradient_steps


@dataclass(kw_only=True)
class WorkingSet:
    """min ½‖w‖² + ½ Σ_j stiffness_j·(z_j)₊² from `model` on, where z falls as margins rise."""

    feature_map: Geometry
    margin: Margin
    labels: Tensor
    ranks: Ranks
    tol: float
    settings: SolverSettings
    rules: StepRules
    model: Tensor
    sigma: float
    keys: Tensor
    constraints: Constraints
    z: Tensor
    """Each constraint's shortfall plus its scaled dual variable. It is active where z > 0."""
    scaled_duals: Tensor
    stiffness: Tensor
    """Each constraint's penalty: σ, times its row's weight where that counts."""
    expected_active: Tensor
    """A mask of the constraints that are expected to end up active."""
    expected_count: int
    """Their number on all ranks."""
    gap: float
    """The farthest that one is from complementarity: |u| if it has a multiplier, else u₊."""
    cache: dict[str, Any]
    """Holds a factorisation from one iteration to the next."""

    @property
    def solved_tol(self) -> float:
        """The residual at which this working set counts as solved."""
        return self.settings.solved_share * self.tol


class Direction(NamedTuple):
    """A change to the model, with all that a line search needs to know of it."""

    change: Tensor
    margins: Tensor
    """The change in the working set's margins."""
    slope: Tensor
    """<w, change>"""
    curvature: Tensor
    """‖change‖²"""


class Method:
    """A way to find descent directions on a working set."""

    newton = True
    """Whether directions are Newton steps, of which a few suffice."""
    pivots = False
    """Whether to take whole steps for as long as they bring the active set nearer to rest."""
    took_whole_step = False
    """Whether the last step had length 1."""

    def __init__(self, working: WorkingSet, operator: Operator) -> None:
        self.working, self.operator, self.ranks = working, operator, working.ranks

    def take_gradient(self, model: Tensor, multipliers: Tensor) -> None:
        """Take the gradient at a point, given multipliers = stiffness·z₊."""
        self.gradient = self.ranks.sum(self.operator.adjoint(multipliers)).neg_()
        self.gradient[:, :-1] += model[:, :-1]

    def residual(self, model: Tensor) -> float:
        """Return the norm of the last gradient over ‖w‖. It waits for the device."""
        inner, gradient = self.working.feature_map.inner, self.gradient
        squared = inner(gradient, gradient).abs() + gradient[:, -1].square().sum()
        return float(squared / inner(model, model).clamp_min(1e-60)) ** 0.5

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        """Return a descent direction at the point where the gradient was last taken."""
        raise NotImplementedError

    def _direction_along(
        self, model: Tensor, change: Tensor, margins: Tensor | None = None
    ) -> Direction:
        """Describe a change of the model for the line search, computing `margins` unless given."""
        inner = self.working.feature_map.inner
        margins = self.operator.margins(change) if margins is None else margins
        return Direction(
            change=change,
            margins=margins,
            slope=inner(model, change),
            curvature=inner(change, change),
        )
