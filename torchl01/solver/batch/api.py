"""Many problems at once."""

import contextlib
import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchl01.data.checks import check_count, check_positive
from torchl01.data.training_set import ClassWeight
from torchl01.linalg import precision
from torchl01.linalg.precision import full_precision
from torchl01.linalg.sparse import SparseRows
from torchl01.solver.autograd import Support, settings_for, wants_gradient, with_gradient
from torchl01.solver.batch.inputs import BatchInputs, check_batch
from torchl01.solver.batch.large import SingleFits
from torchl01.solver.batch.result import BatchResult, Fits
from torchl01.solver.batch.small import solve_small
from torchl01.solver.batch.systems import step_costs
from torchl01.solver.kernel.assembly import MEMORY_MB
from torchl01.solver.result import FitWarning
from torchl01.solver.settings import SolverSettings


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
        fits = fit_batch(
            inputs,
            tol=tol,
            max_iter=max_iter,
            budget=budget,
            settings=settings_for(x) if differentiable else SolverSettings(),
        )
        _warn_of_unusable_fits(fits)
    if differentiable:
        certified = fits.certified.view(-1, *[1] * (fits.multipliers.ndim - 1))
        support = Support(
            labels=inputs.labels,
            multipliers=fits.multipliers * certified,
            ridges=inputs.ridge[:, None] / inputs.weights.where(inputs.weights > 0, 1),
            precomputed=inputs.precomputed,
        )
        rows = x.expand(len(inputs), -1, -1) if x.ndim == 3 else x
        weight, bias = with_gradient(rows, fits.weight, fits.bias, support)
        fits = fits._replace(weight=weight, bias=bias)

    def to_user(tensor: Tensor) -> Tensor:
        narrow = tensor.dtype == torch.float64 and not precision.has_float64(inputs.device)
        return (tensor.float() if narrow else tensor).to(inputs.device)

    return BatchResult(
        **{name: to_user(tensor) for name, tensor in fits._asdict().items()},
        C=to_user(inputs.C.clone()),
        ridge=to_user(inputs.ridge.clone()),
        kernel=kernel,
        _row_weights=to_user(inputs.weights),
        _labels=to_user(inputs.labels),
        _signed=inputs.signed,
        _label_dtype=inputs.label_dtype,
    )


def fit_batch(
    inputs: BatchInputs,
    *,
    tol: float,
    max_iter: int | None,
    budget: float,
    settings: SolverSettings,
) -> Fits:
    """Cut the batch into pieces that fit in `budget` bytes, and solve each."""
    rows, columns = inputs.x.shape[-2:]
    costs = step_costs(rows, None if inputs.precomputed else columns, inputs.classes)
    singly = SingleFits(inputs=inputs, tol=tol, max_iter=max_iter, budget=budget, settings=settings)
    too_wide = isinstance(inputs.x, SparseRows) and rows * columns > settings.path.small_work
    if min(costs) > settings.batch.max_cost or too_wide:
        return _joined(singly.of_all())

    size = _piece_size(inputs, budget, on_gram_side=costs[1] < costs[0], settings=settings)
    pieces = (inputs.piece(slice(start, start + size)) for start in range(0, len(inputs), size))
    limit = max_iter or settings.max_iter
    fits = _joined(
        solve_small(piece, tol=tol, max_iter=limit, settings=settings) for piece in pieces
    )

    # The rare problem that the batch leaves unfinished gets the single loop's further means.
    if max_iter is None:
        for place in (~(fits.certified | fits.constant)).nonzero()[:, 0].tolist():
            with contextlib.suppress(ValueError):  # Such as a kernel that is not definite.
                for whole, single in zip(fits, singly.of_one(place), strict=True):
                    whole[place] = single[0]
    return fits


def _joined(pieces: Iterable[Fits]) -> Fits:
    return Fits(*map(torch.cat, zip(*pieces, strict=True)))


def _piece_size(
    inputs: BatchInputs, budget: float, *, on_gram_side: bool, settings: SolverSettings
) -> int:
    """Return how many small problems to solve at once: at least one."""
    (rows, columns), width = inputs.x.shape[-2:], inputs.classes - 1
    constraints = rows * width
    matrix = constraints * (constraints if on_gram_side else width * (columns + 1))
    # A step holds the matrix, the live problems' copy, and up to three temporaries of its size.
    vectors = constraints * (30 + 3 * width) + 8 * settings.scan.scale_bins + 8 * width * columns
    size = budget / (8 * (5 * matrix + rows * columns + vectors))
    if inputs.x.device.type == "cpu":
        size = min(size, settings.batch.max_cpu_bytes / (8 * max(matrix, rows * columns)))
    pieces = math.ceil(len(inputs) / max(int(size), 1))
    return math.ceil(len(inputs) / pieces)


def _warn_of_unusable_fits(fits: Fits) -> None:
    """Warn once of the fits that have no certificate, and once of those that are constant."""
    unfinished = ~(fits.certified | fits.constant)
    count, constant, finite = torch.stack(
        [
            unfinished.sum(),
            fits.constant.sum(),
            fits.weight.isfinite().all() & fits.bias.isfinite().all(),
        ]
    ).tolist()
    if not finite:
        raise ValueError(f"the weights overflow {fits.weight.dtype}: rescale the features")
    if count:
        message = (
            f"{count} of {len(unfinished)} fits reached no certificate; each is the best point "
            "seen, and `certified` says which. Raise max_iter if it was given; else standardise "
            "the columns, raise tol, lower C, or use float64."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    if constant:
        message = (
            f"{constant} of {len(unfinished)} fits are constant: each gives every row the same "
            "class, and `constant` says which. Raise C, or pass class_weight='balanced' if a "
            "class is rare."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
