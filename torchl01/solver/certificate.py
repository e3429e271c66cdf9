"""The optimality conditions, (11) of Wang et al., checked on all rows.

Take u = 0 on the working set T of positive multipliers and the true shortfall elsewhere. The prox
condition then holds for every large enough σ exactly when no multiplier is negative or belongs to
a dropped row, so no σ needs to be given. Each residual is free of the units of x and does not
shrink as rows are added.

With a ridge λ the conditions are the same, with u - λa in the place of u. σ is then 1/λ, so the
prox has a say: no kept row's loss may be more than its cost, and no dropped row's less.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import add_along
from torchl01.solver.kernel.mixture import imbalance
from torchl01.solver.problems import FLOAT32_TOL, Problems
from torchl01.solver.scan import Scan


class Residuals(NamedTuple):
    """θ1 to θ4 of Wang et al., for shortfalls u = 1 - margin and multipliers a ≥ 0.

    The paper writes -λ for a. Everywhere here but in `paper/`, λ is the ridge.
    """

    stationarity: float
    """‖w - Σ_T a_i·y_i·x_i‖ / ‖w‖, with x centred."""
    balance: float
    """|Σ_T a_i·y_i| / Σ_T a_i"""
    feasibility: float
    """The largest |u_i| on T, or u_i on any kept row."""
    complementarity: float
    """The share of ‖a‖ that the prox rules out: negative, or on a dropped row. Under a ridge,
    also how far a row lies on the wrong side of its band, if that is more."""


@dataclass(frozen=True)
class Certificate:
    """The outcome of `certify`. It is true if the point is certified."""

    certified: bool
    """Whether every residual is at most `tol`, with w not 0."""
    residuals: Residuals
    objective: float
    support: Tensor
    """The rows that have a multiplier."""
    dropped: Tensor
    """The rows that fall short of the margin by more than `tol`, each at its cost."""

    def __bool__(self) -> bool:
        return self.certified


class Verdicts(NamedTuple):
    """The certificates of a batch."""

    certified: Tensor
    """(problems,)"""
    residuals: Tensor
    """(problems, 4), in the order of `Residuals`."""
    objective: Tensor
    """(problems,), in the units of the input."""
    support: Tensor
    """(problems, rows): a mask."""
    dropped: Tensor
    """The same."""


def _needs_float64(problems: Problems, model: Tensor) -> bool:
    """Whether float32 products could not resolve half the tolerance."""
    feature_map = problems.feature_map
    if feature_map.dtype == torch.float64 or feature_map.badly_scaled or feature_map.has_far_rows:
        return True
    norm = torch.linalg.vector_norm(model[..., :-1], dim=2).max()
    return bool(FLOAT32_TOL * norm > problems.tol / 2)


def check(
    problems: Problems,
    model: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    *,
    checks_costs: bool = True,
    free_intercept: bool = True,
) -> Verdicts:
    """Certify models, given the multipliers of the constraints with ascending `keys`.

    Unless it `checks_costs`, any choice of rows will do.
    """
    ranks, feature_map, tol = problems.ranks, problems.feature_map, problems.tol

    def total(values: Tensor) -> Tensor:
        return ranks.sum(values.sum(1, keepdim=True))

    def share(part: Tensor, whole: Tensor) -> Tensor:
        return part / whole.where(whole > 0, 1)

    # Multipliers ten orders below the largest are rounding.
    positive = multipliers.where(multipliers > 1e-10 * ranks.row_maxima(multipliers.abs()), 0)
    exact = _needs_float64(problems, model)
    scan = Scan(problems, model, keys, positive, exact=exact)
    dropped = scan.worst > tol
    objective = scan.objective(dropped)

    constraints = problems.constraints(keys, distinct=False)
    error = feature_map.combination(constraints, positive, exact=exact).sub_(model)
    stationarity = share(problems.squared_norm(error), scan.squared_norm).sqrt()
    stationarity = stationarity.maximum(imbalance(feature_map, model))
    imbalances = (error[..., -1] + model[..., -1]) * free_intercept
    balance = share(torch.linalg.vector_norm(imbalances, dim=1, keepdim=True), total(positive))

    owners, squares = keys // problems.width, multipliers.square()
    ruled_out = (multipliers < 0) | dropped.gather(1, owners)
    complementarity = share(total(squares * ruled_out), total(squares)).sqrt()
    if checks_costs and problems.has_ridge:
        excess, ridges = scan.excess_over_band(), problems.ridges
        misplaced = ranks.row_maxima(torch.where(dropped, -excess, excess).where(ridges > 0, 0))
        complementarity = complementarity.maximum(misplaced)
        # While rows are misplaced, the multipliers do not yet give their losses.
        losses = problems.costs.minimum((scan.norms.square() / (2 * ridges)).nan_to_num_(0))
        objective = objective.where(misplaced <= tol, scan.squared_norm / 2 + total(losses))

    residuals = torch.cat([stationarity, balance, scan.gap(~dropped), complementarity], 1)
    support = add_along(positive.new_zeros(dropped.shape), owners, positive) > 0
    return Verdicts(
        certified=(residuals <= tol).all(1) & (scan.squared_norm[:, 0] > 0),
        residuals=residuals,
        objective=(objective / feature_map.scale**2)[:, 0],
        support=support,
        dropped=dropped,
    )
