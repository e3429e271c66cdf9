"""What a fit returns."""

import enum
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchl01.solver.certificate import Residuals


class Status(str, enum.Enum):
    """How a fit ended. It compares equal to its string."""

    CERTIFIED = "certified"
    """The optimality conditions hold to `tol` on all rows: the point is a local minimiser."""
    EARLY_STOPPED = "early_stopped"
    """The fit stopped by choice, at a point that has no certificate."""
    MAX_ITER = "max_iter"
    """No certificate was reached; this is the best point seen."""
    CONSTANT = "constant"
    """w = 0: every row gets the same class."""

    def __str__(self) -> str:
        return self.value


class FitWarning(UserWarning):
    """A fit ended with status "max_iter" or "constant", or its answer is not to be trusted."""


@dataclass(frozen=True, eq=False)
class Result:
    """A fitted model and what is known of it, in the units of the features as they were given."""

    weight: Tensor = field(repr=False)
    """(n,) for two classes, (K, n) for more. With a kernel, n is the number of training rows."""
    bias: Tensor = field(repr=False)
    """() for two classes, (K,) for more."""
    status: Status
    objective: float
    residuals: Residuals
    n_iter: int
    C: float
    """The cost of a dropped row of weight 1 in `objective`."""
    support: Tensor = field(repr=False)
    """The rows that hold the margin in place."""
    dropped: Tensor = field(repr=False)
    """The rows inside the margin or beyond it, each costing C."""
    history: list[dict[str, Any]] = field(repr=False)
    """One record for each iteration."""
    _multipliers: tuple[Tensor, Tensor, tuple[int, ...]] = field(repr=False)
    kernel: Any = field(default=None, repr=False)
    """The kernel, or the list of them, with every setting that came from the data."""
    kernel_weights: Tensor | None = field(default=None, repr=False)
    ridge: float | Tensor = field(default=0.0, repr=False)
    """The λ on the kernel's diagonal: a number, or (m,) for rows that have weights."""
    column_scale: Tensor | None = field(default=None, repr=False)
    """(n,), if a tuned head evened out columns in very different units. The objective and the
    certificate are then those of `weight / column_scale` on `x * column_scale`."""

    @cached_property
    def multipliers(self) -> Tensor:
        """The papers' -λ ≥ 0: (m,) for two classes, or (m, K) with an entry for each rival."""
        places, values, shape = self._multipliers
        return values.new_zeros(torch.Size(shape).numel()).index_copy(0, places, values).view(shape)


def warn_if_unusable(result: Result, paper: bool = False) -> None:
    """Warn of a constant or unfinished fit. `paper` says that the paper's method made it."""
    if result.status == Status.CONSTANT:
        problem = "the fit is constant: it gives every row the same class."
        advice = (
            "Raise C if you gave it, standardise columns that are in different units, or pass "
            "class_weight='balanced' if a class is rare."
        )
    elif result.status == Status.MAX_ITER:
        problem = (
            f"no certificate after {result.n_iter} iterations (largest residual "
            f"{max(result.residuals):.1e}); this is the best point seen."
        )
        advice = (
            "Raise max_iter if it was reached; else standardise the columns, raise tol, lower C, "
            "or use float64."
        )
    else:
        return
    if paper:
        advice = "Change C and sigma, or use method='path'."
    warnings.warn(f"{problem} {advice}", FitWarning, stacklevel=3)
