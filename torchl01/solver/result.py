"""What a fit returns."""

import enum
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchl01.data.arrays import as_matrix, as_tensor
from torchl01.data.checks import check_finite
from torchl01.solver.certificate import Residuals
from torchl01.solver.prediction import in_label_format, kernel_scores, linear_scores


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


def status_of(certified: bool, constant: bool, otherwise: Status = Status.MAX_ITER) -> Status:
    if certified:
        return Status.CERTIFIED
    return Status.CONSTANT if constant else otherwise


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
    """The cost of a dropped row of weight 1, unless a head gave each row its own: see `costs`."""
    support: Tensor = field(repr=False)
    """The rows that hold the margin in place."""
    dropped: Tensor = field(repr=False)
    """The rows inside the margin or beyond it, each at its cost."""
    history: list[dict[str, Any]] = field(repr=False)
    """One record for each iteration."""
    _multipliers: tuple[Tensor, Tensor, tuple[int, ...]] = field(repr=False)
    kernel: Any = field(default=None, repr=False)
    """The kernel, or the list of them, with every setting that came from the data."""
    kernel_weights: Tensor | None = field(default=None, repr=False)
    ridge: float | Tensor = field(default=0.0, repr=False)
    """The λ on the kernel's diagonal: a number, or (m,) for rows that have weights."""
    costs: Tensor | None = field(default=None, repr=False)
    """(m,): what giving up each row costs, in the objective's units; 0 for a row that was left out.
    It and `labels` are None only in a result that an earlier release saved."""
    labels: Tensor | None = field(default=None, repr=False)
    """(m,): the class indices that were fitted; -1 for a row that was left out."""
    column_scale: Tensor | None = field(default=None, repr=False)
    """(n,), if a head evened out columns in very different units. The objective and the
    certificate are then those of `weight / column_scale` on `x * column_scale`."""
    _row_weights: Tensor | None = field(default=None, repr=False)
    """(m,): what multiplies each row's cost in `objective`, unless that is 1 for all."""
    _kernel_rows: tuple[Tensor, Tensor] | None = field(default=None, repr=False)
    """The positions and the features of the rows that have a weight under a kernel."""
    _signed: bool = field(default=False, repr=False)
    _label_dtype: torch.dtype = field(default=torch.long, repr=False)

    @cached_property
    def multipliers(self) -> Tensor:
        """The papers' -λ ≥ 0: (m,) for two classes, or (m, K) with an entry for each rival."""
        places, values, shape = self._multipliers
        return values.new_zeros(torch.Size(shape).numel()).index_copy(0, places, values).view(shape)

    def decision_function(self, x: Any) -> Tensor:
        """Score (q, n) rows: (q,) for two classes, positive for the second; or else (q, K).

        With a precomputed kernel, `x` holds its values between the new rows and the training rows.
        """
        x = as_matrix(x, "x", self.weight.device)
        weight, bias = torch.atleast_2d(self.weight), self.bias.reshape(-1)
        by_kernel = self.kernel is not None and not isinstance(self.kernel, str)
        if by_kernel and self._kernel_rows is None:
            raise RuntimeError("this result was saved without its rows: predict with its head")
        columns = (weight if self._kernel_rows is None else self._kernel_rows[1]).shape[1]
        if x.ndim != 2 or x.shape[1] != columns:
            raise ValueError(f"x must have shape (rows, {columns}), not {tuple(x.shape)}")
        if self._kernel_rows is None:
            scores = linear_scores(x, weight, bias)
        else:
            basis, vectors = self._kernel_rows
            scores = bias + kernel_scores(
                as_tensor(x, "x"),
                kernels=self.kernel if isinstance(self.kernel, list) else [self.kernel],
                shares=[1.0] if self.kernel_weights is None else self.kernel_weights.tolist(),
                vectors=vectors,
                weight=weight[:, basis],
            )
        check_finite(scores.detach(), "x")
        return scores[:, 0] if self.bias.ndim == 0 else scores

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """Return the best class of each row, in the form in which the labels were given."""
        scores = self.decision_function(x)
        classes = (scores > 0).long() if scores.ndim == 1 else scores.argmax(1)
        return in_label_format(classes, self._signed, self._label_dtype)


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
