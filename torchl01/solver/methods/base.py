"""The small problem of one ADMM step, (26) and (31) of Wang et al., and what a method provides.

minimise ½‖w‖² + ½ Σ_j stiffness_j·(z_j)₊²  over w and b together, where z falls as margins rise
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.solver.line_search import line_search
from torchl01.solver.margins import Constraints

INTERCEPT_DAMPING = 1e-6
"""Times σ, the curvature of an intercept that no constraint holds."""
_SEARCH_ROUNDS = 4
"""Of the line search of a Newton step, which must be nearly exact."""
MAX_FACTOR = 6000
"""Unknowns in a Cholesky factor, which then takes 300 MB."""


class Shape(NamedTuple):
    """The sizes of one problem's working set, by which its method is chosen."""

    rows: int
    active: int
    """The constraints that are expected to have a multiplier."""
    width: int
    columns: int | None
    """None for a kernel."""
    row_entries: int
    """What a product with one row costs."""
    sharded: bool = False
    """Whether the rows are spread over several processes."""


class Basis(NamedTuple):
    """Orthonormal directions of the feature space, in which a preconditioner sees the rows."""

    probes: Tensor
    """(rank, coordinates): a few directions in which the rows vary most."""
    dimensions: int
    """Of the whole space."""
    vectors: Tensor | None = None
    """(coordinates, entries), laid out as an operator's weights. None stands for the columns."""
    duals: Tensor | None = None
    """The same shape. A plain product with these is the inner product with each vector."""
    variances: Tensor | None = None
    """Each column's, where the columns are too many for any vectors."""

    @classmethod
    def along(
        cls, vectors: Tensor, duals: Tensor | None = None, *, rank: int, dimensions: int
    ) -> "Basis":
        """Return the basis of some eigenvectors, of which the last lead."""
        probes = torch.eye(len(vectors), dtype=vectors.dtype, device=vectors.device)[-rank:]
        return cls(probes, dimensions, vectors, vectors if duals is None else duals)

    def coordinates_of(self, weight: Tensor) -> Tensor:
        return weight if self.duals is None else weight @ self.duals.T

    def replaced(self, weight: Tensor, old: Tensor, new: Tensor) -> Tensor:
        """Return a copy of a weight, with new coordinates."""
        return new.clone() if self.vectors is None else ((new - old) @ self.vectors).add_(weight)


class Operator:
    """The matrix of a working set, A_T in Wang et al. A feature map makes it.

    Its models are (problems, width, entries + 1), with the intercepts last. By default they are
    the feature map's own, of a linear model.
    """

    constraints: Constraints
    ranks: Ranks
    dtype: torch.dtype

    def load(self, model: Tensor) -> Tensor:
        """Convert the feature map's model to this operator's."""
        return model.to(self.dtype)

    def store(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """The inverse of `load`, for a model that should rest on these multipliers."""
        return model.double()

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """Return <w, w'> for two models, as (problems, 1)."""
        return (left[..., :-1] * right[..., :-1]).sum((1, 2))[:, None]

    def margins(self, model: Tensor) -> Tensor:
        """Return the (problems, constraints) margins."""
        raise NotImplementedError

    def adjoint(self, multipliers: Tensor) -> Tensor:
        """Return the model Σ_j a_j·code_j·[φ(x_j) 1], over all ranks."""
        raise NotImplementedError

    def features(self) -> Tensor:
        """Return [x 1] for `constraints.rows`, as (problems or 1, rows, columns + 1)."""
        raise NotImplementedError

    def gram(self, slots: Tensor) -> Tensor:
        """Return the inner products among the rows in some (problems, count) slots."""
        raise NotImplementedError

    def basis(self, rank: int) -> Basis:
        """Return a basis with up to so many probes."""
        raise NotImplementedError

    def coordinates(self, slots: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
        """Return the coordinates of the rows in some slots, and their whole ‖φ(x)‖²."""
        raise NotImplementedError

    def descent(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """Return the negative gradient, given multipliers = stiffness·z₊."""
        descent = self.adjoint(multipliers)
        descent[..., :-1] -= model[..., :-1]
        return descent

    def full_inner(self, left: Tensor, right: Tensor) -> Tensor:
        """Return `inner`, plus the product of the intercepts."""
        return self.inner(left, right) + (left[..., -1] * right[..., -1]).sum(1, keepdim=True)

    def stationarity(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """Return the norm of the gradient over ‖w‖, as (problems, 1)."""
        return self.relative_norm(self.descent(model, multipliers), model)

    def relative_norm(self, descent: Tensor, model: Tensor) -> Tensor:
        squared = self.full_inner(descent, descent) / self.inner(model, model)
        return squared.abs_().nan_to_num_(0, torch.inf).sqrt_()


class Method:
    """A way to solve a working set. It need only write `cost`, `factorise` and `divide`.

    The defaults are for one whose factor is exact, so that each move is Newton's. For another
    preconditioner, subclass `Gradient`.
    """

    is_newton = True
    """If so, it factorises anew for each move, works in float64, and raises σ as it goes."""
    moves = 1
    """Of w and b, in one ADMM step."""
    eta = 0.6
    """The η of (32) on the path, where one move is no full solve. In the finish it is 1."""
    nearly_active = 0.0
    """How far outside its margin a constraint still gets curvature, once the rows are fixed."""
    length: Tensor
    """(problems, 1): that of the last move."""

    def __init__(self, operator: Operator, planned_steps: int) -> None:
        self.operator, self.planned_steps = operator, planned_steps

    @staticmethod
    def cost(shape: Shape) -> float:
        """Estimate the float32 multiply-adds of a move, or return inf if it cannot be made."""
        raise NotImplementedError

    @staticmethod
    def max_sigma(iterations: int) -> float:
        """Return the largest σ at which it works well, after so many iterations of the finish."""
        return math.inf

    def factorise(self, curvature: Tensor, sigma: Tensor) -> None:
        """Prepare to divide by the Hessian Aᵀ·diag(curvature)·A + D.

        `curvature` is (problems, constraints) and `sigma` is (problems, 1). D is diagonal, with 1
        for a weight and `INTERCEPT_DAMPING * sigma` for an intercept. Row j of A is the Kronecker
        product of constraint j's code and of its row's `operator.features()`.
        """
        raise NotImplementedError

    def divide(self, descent: Tensor) -> Tensor:
        """Return a model divided by that Hessian, or by something like it."""
        raise NotImplementedError

    def direction(self, descent: Tensor) -> Tensor:
        """Return the direction of the next move."""
        # One problem's factorisation may have failed. It then stays where it is.
        return self.divide(descent).nan_to_num_(0, 0, 0)

    def search_plan(self, z: Tensor, *, rough: bool) -> tuple[Tensor | None, int]:
        """Return the line search's first guess, and its rounds. A `rough` one is the path's."""
        return (z.new_ones(len(z), 1), 1) if rough else (None, _SEARCH_ROUNDS)

    def descend(
        self, model: Tensor, z: Tensor, stiffness: Tensor, *, rough: bool
    ) -> tuple[Tensor, Tensor]:
        """Make the moves of one step, and return the model and its z."""
        operator = self.operator
        for _ in range(self.moves):
            change = self.direction(operator.descent(model, z.clamp_min(0).mul_(stiffness)))
            moves, (guess, rounds) = operator.margins(change), self.search_plan(z, rough=rough)
            self.length = line_search(
                z=z,
                moves=moves,
                stiffness=stiffness,
                slope=operator.inner(model, change),
                curvature=operator.inner(change, change),
                guess=guess,
                rounds=rounds,
                ranks=operator.ranks,
            )
            model = model.addcmul(self.length[..., None], change)
            z = z.addcmul(self.length, moves, value=-1)
        return model, z

    def has_solved(self) -> Tensor:
        """Whether the last step has come near enough to the minimum to update the multipliers."""
        return (self.length - 1).abs_() < 1e-3  # Newton's step was whole.

    def stationarity(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """Return the operator's `stationarity`, or a cheaper estimate of it."""
        return self.operator.stationarity(model, multipliers)
