"""Many problems at once."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchl01.data.checks import check_count, check_positive
from torchl01.data.moving import moved_to
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import ClassWeight
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.precision import full_precision
from torchl01.solver.autograd import Support, solved_share_for, wants_gradient, with_gradient
from torchl01.solver.batch.inputs import BatchInputs, check_batch
from torchl01.solver.batch.pieces import solve_in_pieces
from torchl01.solver.batch.result import BatchResult
from torchl01.solver.columns import Columns
from torchl01.solver.kernel.assembly import MEMORY_MB
from torchl01.solver.problems import SOLVED_SHARE
from torchl01.solver.result import FitWarning


def solve_batch(
    x: Any,
    y: Any,
    C: Any = 1.0,
    *,
    ridge: Any = 0.0,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    ignore_index: int = -100,
    kernel: str | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    memory_mb: float = MEMORY_MB,
) -> BatchResult:
    """Minimise `solve`'s objective for B problems at once, on the device of `x`.

    An argument without the leading B is shared by all problems. If `x` requires a gradient, the
    weight and the bias of each certified fit pass one to it.

    Args:
        x: (m, n) or (B, m, n) features. Shared rows may be sparse.
        y: (m,) or (B, m) class indices; for two classes also booleans or -1/+1. A problem may
            lack some classes, and with only one it gets the constant solution.
        C, ridge: As in `solve`; each a number or (B,).
        sample_weight: (m,) or (B, m). Weight 0 leaves a row out, which pads a smaller problem or
            holds out a fold.
        class_weight: As in `solve`. "balanced" applies to each problem by itself.
        ignore_index: Rows with this label are left out.
        kernel: None, or "precomputed" if `x` holds (m, m) kernel matrices.
        tol, max_iter: As in `solve`.
        memory_mb: The budget for working memory. A batch that needs more is solved in pieces.
    """
    tol, budget = check_positive(tol, "tol"), check_positive(memory_mb, "memory_mb") * 2**20
    max_iter = None if max_iter is None else check_count(max_iter, "max_iter")
    differentiable = wants_gradient(x)
    with full_precision():
        inputs = check_batch(
            x,
            y,
            C=C,
            ridge=ridge,
            sample_weight=sample_weight,
            class_weight=class_weight,
            ignore_index=ignore_index,
            kernel=kernel,
        )
        columns = Columns.in_use(inputs.x, Ranks())
        fields = solve_in_pieces(
            replace(inputs, x=columns.of_rows(inputs.x)),
            tol=tol,
            solved_tol=tol * (solved_share_for(x) if differentiable else SOLVED_SHARE),
            max_iter=max_iter,
            budget=budget,
            dtype=working_dtype(inputs.x),
        )
        fields["weight"] = columns.spread(fields["weight"], 0)
        _warn_of_unusable_fits(fields["certified"], fields["constant"])
    if differentiable:
        multipliers = fields["multipliers"]
        support = Support(
            labels=inputs.labels,
            multipliers=multipliers * fields["certified"].view(-1, *[1] * (multipliers.ndim - 1)),
            ridges=inputs.ridge[:, None] / inputs.weights.where(inputs.weights > 0, 1),
            precomputed=inputs.precomputed,
        )
        rows = x.expand(len(inputs), -1, -1) if x.ndim == 3 else x
        fields["weight"], fields["bias"] = with_gradient(
            rows, fields["weight"], fields["bias"], support
        )

    return batch_result(inputs, fields)


def batch_result(inputs: BatchInputs, fields: dict[str, Tensor]) -> BatchResult:
    """Return what `solve_in_pieces` found, on the device that the input came from."""
    result = BatchResult(
        **fields,
        C=inputs.C.clone(),
        ridge=inputs.ridge.clone(),
        kernel="precomputed" if inputs.precomputed else None,
        _row_weights=inputs.weights,
        _costs=inputs.costs,
        _labels=inputs.labels,
        _signed=inputs.signed,
        _label_dtype=inputs.label_dtype,
    )
    return moved_to(result, inputs.device)


def _warn_of_unusable_fits(certified: Tensor, is_constant: Tensor) -> None:
    """Warn once of the fits that have no certificate, and once of those that are constant."""
    unfinished = ~(certified | is_constant)
    count, constant = torch.stack([unfinished.sum(), is_constant.sum()]).tolist()
    if count:
        message = (
            f"{count} of {len(unfinished)} fits reached no certificate; each is the best point "
            "seen, and `certified` says which. Raise max_iter if it was given; else standardise "
            "the columns, raise tol, lower C, or use float64. A kernel matrix must be symmetric "
            "and positive semidefinite."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    if constant:
        message = (
            f"{constant} of {len(unfinished)} fits are constant: each gives every row the same "
            "class, and `constant` says which. Raise C, or pass class_weight='balanced' if a "
            "class is rare."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
