"""What `solve_batch` returns."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchl01.data.arrays import as_matrix, as_tensor, is_sparse
from torchl01.data.checks import check_finite
from torchl01.data.training_set import TrainingSet
from torchl01.solver.certificate import Residuals
from torchl01.solver.prediction import in_label_format, linear_scores
from torchl01.solver.result import Result, Status, status_of


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchResult:
    """The fits of B problems of m rows, n columns and K classes. `batch[i]` is one's `Result`."""

    weight: Tensor = field(repr=False)
    """(B, n) for two classes, (B, K, n) for more. With precomputed kernels, n is m."""
    bias: Tensor = field(repr=False)
    """(B,) for two classes, (B, K) for more."""
    multipliers: Tensor = field(repr=False)
    """(B, m) for two classes, or (B, m, K) with an entry for each rival."""
    objective: Tensor
    """(B,)"""
    certified: Tensor
    """(B,): whether each fit passed its certificate."""
    constant: Tensor = field(repr=False)
    """(B,): whether w = 0 was the best that was found."""
    residuals: Tensor = field(repr=False)
    """(B, 4), in the order of `Residuals`."""
    dropped: Tensor = field(repr=False)
    """(B, m): a mask of the rows that miss the margin, each costing C."""
    n_iter: Tensor = field(repr=False)
    """(B,)"""
    C: Tensor = field(repr=False)
    """(B,)"""
    ridge: Tensor = field(repr=False)
    """(B,): that of a row of weight 1."""
    kernel: str | None = field(repr=False)
    _row_weights: Tensor = field(repr=False)
    _signed: bool = field(repr=False)
    _label_dtype: torch.dtype = field(repr=False)
    _labels: Tensor | None = field(default=None, repr=False)
    _costs: Tensor | None = field(default=None, repr=False)
    _voided: Tensor | None = field(default=None, repr=False)
    """(B,): the fits whose weights a head has since rounded or changed."""
    column_scale: Tensor | None = field(default=None, repr=False)
    """As in a `Result`. Only a multi-label head sets it."""

    @cached_property
    def status(self) -> list[Status]:
        """How each fit ended."""
        voided = [False] * len(self) if self._voided is None else self._voided.tolist()
        otherwise = [Status.EARLY_STOPPED if each else Status.MAX_ITER for each in voided]
        return list(map(status_of, self.certified.tolist(), self.constant.tolist(), otherwise))

    def __len__(self) -> int:
        return len(self.objective)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, problem: int) -> Result:
        """Return one problem's result. It has no history."""
        problem = operator.index(problem)
        multipliers, weights = self.multipliers[problem], self._row_weights[problem]
        places = multipliers.flatten().nonzero()[:, 0]
        ridge: float | Tensor = float(self.ridge[problem])
        weighted = bool((weights != 1).any())
        if ridge and weighted:
            ridge = ridge / weights.where(weights > 0, 1)
        return Result(
            weight=self.weight[problem],
            bias=self.bias[problem],
            status=self.status[problem],
            objective=float(self.objective[problem]),
            residuals=Residuals(*self.residuals[problem].tolist()),
            n_iter=int(self.n_iter[problem]),
            C=float(self.C[problem]),
            support=multipliers.view(len(multipliers), -1).any(1).nonzero()[:, 0],
            dropped=self.dropped[problem].nonzero()[:, 0],
            history=[],
            _multipliers=(places, multipliers.flatten()[places], tuple(multipliers.shape)),
            kernel=self.kernel,
            ridge=ridge,
            costs=self.C[problem] * weights if self._costs is None else self._costs[problem],
            column_scale=self.column_scale,
            labels=None
            if self._labels is None
            else self._labels[problem].long().where(weights > 0, -1),
            _row_weights=weights if weighted else None,
            _signed=self._signed,
            _label_dtype=self._label_dtype,
        )

    def for_given_rows(self, data: TrainingSet) -> "BatchResult":
        """Lay binary fits of a training set's rows out by the rows that the user gave."""
        names = ("multipliers", "dropped", "_row_weights", "_labels", "_costs")
        spread: dict[str, Any] = {name: data.spread(getattr(self, name).T, 0).T for name in names}
        return replace(self, **spread)

    def decision_function(self, x: Any) -> Tensor:
        """Return the (B, q) scores of two classes, or the (B, q, K) of more. They pass gradients.

        `x` is (q, n) rows for all problems, or (B, q, n). With precomputed kernels, it holds the
        kernel's values between the new rows and the training rows.
        """
        convert = as_matrix if is_sparse(x) else as_tensor
        x, size = convert(x, "x", self.weight.device), self.weight.shape[-1]
        if (
            x.ndim not in (2, 3)
            or x.shape[-1] != size
            or x.shape[:-2] not in ((), (1,), (len(self),))
        ):
            raise ValueError(
                f"x must have shape (rows, {size}) or ({len(self)}, rows, {size}), "
                f"not {tuple(x.shape)}"
            )
        weight, bias = self.weight.reshape(len(self), -1, size), self.bias.reshape(len(self), -1)
        if x.ndim == 2:
            scores = linear_scores(x, weight.flatten(0, 1), bias.flatten())
            scores = scores.unflatten(1, bias.shape).transpose(0, 1)
        else:
            scores = linear_scores(x, weight, bias[:, None])
        check_finite(scores.detach().transpose(0, 1).flatten(1), "x")
        return scores[..., 0] if self.bias.ndim == 1 else scores

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """Return the (B, q) best classes, in the form in which the labels were given."""
        scores = self.decision_function(x)
        classes = (scores > 0).long() if self.bias.ndim == 1 else scores.argmax(2)
        return in_label_format(classes, self._signed, self._label_dtype)
