"""From what a user passes to `solve_batch` to checked tensors with a leading axis of problems."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.arrays import as_features, as_tensor, computable, is_sparse
from torchl01.data.checks import check_finite, class_indices
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import ClassWeight, class_weights
from torchl01.linalg import precision
from torchl01.linalg.products import add_along
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix
from torchl01.solver.kernel.assembly import is_precomputed


@dataclass(frozen=True, kw_only=True)
class BatchInputs:
    """The problems in the user's units."""

    x: Matrix
    """(problems, rows, columns), or (rows, columns) if they share their rows."""
    labels: Tensor
    """(problems, rows): class indices, and 0 for a row that is left out."""
    weights: Tensor
    """(problems, rows) float64: sample weight times class weight, and 0 for a row left out."""
    C: Tensor
    """(problems,) float64"""
    ridge: Tensor
    """(problems,) float64"""
    has_ridge: bool
    precomputed: bool
    """Whether x holds kernel matrices."""
    classes: int
    signed: bool
    """Whether the labels came as -1/+1."""
    label_dtype: torch.dtype
    device: torch.device
    """Where the input was, and the result belongs."""
    costs: Tensor | None = None
    """(problems, rows) float64, in the place of C times the weights."""
    ranks: Ranks = field(default_factory=Ranks)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def shared(self) -> bool:
        return self.x.ndim == 2

    def piece(self, problems: slice | Tensor) -> "BatchInputs":
        """Return some of the problems."""
        return replace(
            self,
            x=self.x if self.shared else self.x[problems],
            labels=self.labels[problems],
            weights=self.weights[problems],
            C=self.C[problems],
            ridge=self.ridge[problems],
            costs=None if self.costs is None else self.costs[problems],
        )


def check_batch(
    x: Any,
    y: Any,
    *,
    C: Any,
    ridge: Any,
    sample_weight: Any,
    class_weight: ClassWeight,
    ignore_index: int,
    kernel: Any,
) -> BatchInputs:
    """Check `solve_batch`'s arguments. However many the problems, that waits only a few times."""
    if kernel is not None and not is_precomputed(kernel):
        raise ValueError(
            f"solve_batch takes kernel=None or 'precomputed', not {kernel!r}: "
            "pass the kernel matrices as x"
        )
    x = as_features(x, "x") if is_sparse(x) and kernel is None else as_tensor(x, "x").detach()
    if x.ndim not in (2, 3) or 0 in x.shape[-2:]:
        raise ValueError(
            f"x must have shape (rows, columns) or (problems, rows, columns), not {tuple(x.shape)}"
        )
    device, rows = x.device, x.shape[-2]
    if kernel is not None and x.shape[-1] != rows:
        raise ValueError(f"precomputed kernel matrices must be square, not {tuple(x.shape)}")
    limits.check_sizes(rows, x.shape[-1])
    x = computable(x if precision.has_float64(device) else x.to("cpu"))

    y = _by_problem(y, "y", x.device, rows)
    weights = _by_problem(
        1.0 if sample_weight is None else sample_weight, "sample_weight", x.device, rows
    )
    C, ridge = _by_problem(C, "C", x.device), _by_problem(ridge, "ridge", x.device)
    count = _problem_count(x, y=y, sample_weight=weights, C=C, ridge=ridge)
    weights, C, ridge = weights.double(), C.double(), ridge.double()

    if isinstance(x, SparseRows):
        check_finite(x, "x")
    least, most = torch.aminmax(x if isinstance(x, Tensor) else C)
    counted = (weights > 0) & (y.long() != ignore_index)
    signed = (counted & (y.double() == -1)).any()
    top = y.double().where(counted, 0).max()
    demands = {
        "sample_weight must be finite and >= 0": weights.isfinite() & (weights >= 0),
        "C must be positive and finite": C.isfinite() & (C > 0),
        "ridge must be finite and at least 0": ridge.isfinite() & (ridge >= 0),
    }
    facts = [least.isfinite() & most.isfinite(), ridge.any(), signed, top]
    facts += [each.all() for each in demands.values()]
    finite, has_ridge, signed, top, *valid = torch.stack(facts).tolist()
    if not finite:
        *problem, row = (~x.isfinite().all(-1)).nonzero()[0].tolist()
        where = f"row {row}" + (f" of problem {problem[0]}" if problem else "")
        raise ValueError(f"x must be finite, but {where} holds NaN or inf")
    for is_valid, demand in zip(valid, demands, strict=True):
        if not is_valid:
            raise ValueError(f"{demand}, for every problem")

    # Padding may have any label. It gets one that both 0/1 and -1/+1 allow.
    flat = y.where(counted, 1).flatten()
    labels = class_indices(
        flat, f"y, read as one list of {rows} rows after another,", None, -(2**62)
    )
    labels, weights = (
        each.expand(count, rows) for each in (labels.view_as(counted) * counted, weights * counted)
    )
    classes = max(int(top), 1) + 1
    limits.check_not_regression("y", rows, x.shape[-1], min(classes, rows), classes)
    limits.check_no_wide_gaps("y", rows, classes)
    limits.check_sizes(columns=x.shape[-1], classes=classes)
    if class_weight is not None:
        totals = add_along(weights.new_zeros(count, classes), labels, weights)
        by_class = class_weights(class_weight, totals, bool(signed))
        weights = weights * by_class.expand_as(totals).gather(1, labels)
    return BatchInputs(
        x=x.expand(count, -1, -1) if x.ndim == 3 else x,
        labels=labels,
        weights=weights,
        C=C.expand(count),
        ridge=ridge.expand(count),
        has_ridge=bool(has_ridge),
        precomputed=kernel is not None,
        classes=classes,
        signed=bool(signed),
        label_dtype=y.dtype,
        device=device,
    )


def _by_problem(value: Any, name: str, device: torch.device, *shape: int) -> Tensor:
    """Return a value that has this shape for each problem, or one for all, with a leading axis."""
    if isinstance(value, int | float) and name != "y":
        return torch.full((1, *shape), value, dtype=torch.float64, device=device)
    tensor = as_tensor(value, name).detach().to(device)
    if tensor.ndim > len(shape) + 1 or tensor.shape[tensor.ndim - len(shape) :] != shape:
        wanted = (
            f"have shape ({shape[0]},) or (problems, {shape[0]})"
            if shape
            else "be a number or have shape (problems,)"
        )
        message = f"{name} must {wanted}, not {tuple(tensor.shape)}"
        if tensor.ndim == 2 and tensor.shape[:1] == shape:
            message += f": for a column of {name} for each problem, give {name}.T"
        raise ValueError(message)
    return tensor if tensor.ndim > len(shape) else tensor[None]


def _problem_count(x: Matrix, **others: Tensor) -> int:
    """Return the length of the leading axis, on which all that have one must agree."""
    counts = {name: len(each) for name, each in others.items()}
    counts = ({"x": len(x)} if x.ndim == 3 else {}) | counts
    several = {name: count for name, count in counts.items() if count != 1}
    if len(set(several.values())) > 1:
        found = ", ".join(f"{name} has {count}" for name, count in several.items())
        raise ValueError(f"the arguments disagree on the number of problems: {found}")
    if 0 in several.values():
        raise ValueError("the batch has no problems")
    return max(counts.values())
