"""From what a user passes to a checked training set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01 import limits
from torchl01.arrays import as_tensor, computable, without_unit_axes
from torchl01.linalg import precision
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.groups import group_names, group_numbers
from torchl01.solver.ranks import Ranks

ClassWeight = str | Sequence[float] | Mapping[int, float] | Tensor | None


def check_positive(value: Any, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return number


def check_ridge(value: Any) -> float:
    try:
        return 0.0 if value == 0 else check_positive(value, "ridge")
    except (ValueError, RuntimeError):
        raise ValueError(f"ridge must be a finite number of at least 0, not {value!r}") from None


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def _first(bad: Tensor) -> int:
    return int(bad.nonzero()[0, 0])


def check_finite(x: Tensor, name: str) -> None:
    if not x.is_floating_point():
        return
    for part in chunks(len(x), x.shape[1]):
        if not torch.stack(torch.aminmax(x[part])).isfinite().all():
            row = part.start + _first(~x[part].isfinite().all(1))
            raise ValueError(f"{name} must be finite, but row {row} holds NaN or inf")


def class_indices(labels: Tensor, name: str, classes: int | None, ignore_index: int) -> Tensor:
    """Flat labels as int64 indices, with -1 for ignored rows. For two classes, -1 is class 0."""
    if (
        labels.is_floating_point()
        and (bad := ~labels.isfinite() | (labels != labels.round())).any()
    ):
        row = _first(bad)
        raise ValueError(
            f"{name} must be whole numbers, but row {row} is {labels[row].item()}: "
            "give class indices, and bin a regression target"
        )
    indices, limit = labels.long(), classes or limits.MOST_CLASSES
    if len(indices):
        least, most = torch.stack(torch.aminmax(indices)).tolist()
        if least >= 0 and most < limit and not least <= ignore_index <= most:
            return indices
    ignored = indices == ignore_index
    used = indices[~ignored]
    if classes in (None, 2) and (used.abs() == 1).all():
        indices = indices.clamp_min(0)
    if (bad := ~ignored & ((indices < 0) | (indices >= limit))).any():
        row = _first(bad)
        raise ValueError(
            f"{name} is out of range at row {row}: {labels[row].item()} is not a class index "
            f"in 0..{limit - 1} (two classes may also be -1/+1; ignore_index is {ignore_index})"
        )
    return indices.masked_fill(ignored, -1)


@dataclass(frozen=True)
class TrainingSet:
    """This rank's rows of positive weight, with the classes that occur numbered from 0."""

    x: Tensor
    labels: Tensor
    weights: Tensor | None
    """Float64: sample weight times class weight."""
    present: Tensor
    """For each of the renumbered classes, its given index."""
    num_classes: int
    index: Tensor | None
    """For each row, its given index; None if no row was left out."""
    given_rows: int
    signed: bool
    """Whether the labels came as -1/+1."""
    label_dtype: torch.dtype
    device: torch.device
    """Where the input was, and the result belongs."""
    ranks: Ranks
    own: slice | None = None
    """If the rows were gathered from several ranks, where this rank's are among the given ones."""
    class_weighted: bool = False
    """Whether the user gave class weights."""
    balanced: bool = False
    """Whether those were "balanced"."""
    groups: Tensor | None = None
    """A number for each row, which rows that belong together share on all ranks."""

    @property
    def mean_weight(self) -> float:
        """Over all ranks."""
        if self.weights is None:
            return 1.0
        return float(self.ranks.sum(self.weights.sum())) / self.ranks.count(
            len(self.x), self.x.device
        )

    def given(self, rows: Tensor) -> Tensor:
        return rows if self.index is None else self.index[rows]

    def subset(self, rows: Tensor) -> "TrainingSet":
        """Some of the rows, among which every class must still occur."""
        weights = None if self.weights is None else self.weights[rows]
        x, labels = self.x.index_select(0, rows), self.labels[rows]
        groups = None if self.groups is None else self.groups[rows]
        return replace(
            self, x=x, labels=labels, weights=weights, groups=groups, index=self.given(rows)
        )


def _sample_weights(sample_weight: Any, x: Tensor) -> Tensor:
    weights = without_unit_axes(as_tensor(sample_weight, "sample_weight", x.device), 1).detach()
    if weights.shape != (len(x),):
        raise ValueError(f"sample_weight must have shape ({len(x)},), not {tuple(weights.shape)}")
    if (bad := ~weights.isfinite() | (weights < 0)).any():
        row = _first(bad)
        raise ValueError(f"sample_weight must be finite and >= 0, but row {row} is {weights[row]}")
    return weights


def _class_weights(class_weight: ClassWeight, totals: Tensor, signed: bool) -> Tensor:
    """One weight for each class, given the classes' total sample weights."""
    if isinstance(class_weight, str):
        if class_weight != "balanced":
            raise ValueError(f"class_weight as a string must be 'balanced', not {class_weight!r}")
        return torch.where(totals > 0, totals.sum() / ((totals > 0).sum() * totals), 0.0)
    if isinstance(class_weight, Mapping):
        names = [-1, 1] if signed and 0 not in class_weight else list(range(len(totals)))
        if unknown := [key for key in class_weight if key not in names]:
            raise ValueError(f"class_weight names {unknown[0]!r}, which is not a class")
        class_weight = [class_weight.get(name, 1.0) for name in names]
    weights = as_tensor(class_weight, "class_weight").detach().cpu().to(totals)
    if weights.shape != totals.shape or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"class_weight must be {len(totals)} finite numbers >= 0, one a class")
    return weights


def training_set(
    x: Any,
    y: Any,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    *,
    ranks: Ranks,
    ignore_index: int = -100,
    in_features: int | None = None,
    num_classes: int | None = None,
    names: tuple[str, str] = ("x", "y"),
    groups: Any = None,
) -> TrainingSet:
    """Check everything, on every rank, before any work is done."""
    ranks.check_device(x.device if isinstance(x, Tensor) else torch.device("cpu"))
    with ranks.failing_together():
        x = without_unit_axes(as_tensor(x, names[0]), 2).detach()
        y = without_unit_axes(as_tensor(y, names[1], x.device), 1).detach()
        if x.ndim != 2 or x.shape[1] != (in_features or x.shape[1] or -1):
            wanted = f"(rows, {in_features or 'columns'})"
            raise ValueError(f"{names[0]} must have shape {wanted}, not {tuple(x.shape)}")
        limits.check_sizes(*x.shape)
        if y.shape != (len(x),):
            cure = f": for one-hot or soft labels, give {names[1]}.argmax(1)" * (y.ndim == 2)
            raise ValueError(f"{names[1]} must have shape ({len(x)},), not {tuple(y.shape)}{cure}")
        weights = None if sample_weight is None else _sample_weights(sample_weight, x)
        device = x.device
        if not precision.has_float64(device):
            x, y = x.cpu(), y.cpu()
        weights = None if weights is None else weights.to(x.device).double()
        labels, x = class_indices(y, names[1], num_classes, ignore_index), computable(x)
        check_finite(x, names[0])
        groups = None if groups is None else group_names(groups, len(x))
    signed = y.dtype.is_signed and ignore_index != -1 and bool((y == -1).any())
    top = int(labels.max()) if len(labels) else -1
    given = weights is not None, groups is not None
    facts = ranks.share((x.shape[1], len(x), top, signed, y.dtype, x.dtype, *given))
    columns, sizes, tops, signs, label_dtypes, dtypes, weighted, grouped = zip(*facts, strict=True)
    if any(grouped) and not all(grouped):
        raise ValueError("groups must be given on every rank, or on none")
    if not sum(sizes):
        raise ValueError(f"{names[0]} has no rows")
    if len(set(columns)) > 1 or len({dtype == torch.float64 for dtype in dtypes}) > 1:
        raise ValueError(f"{names[0]} differs between ranks: columns {columns}, dtypes {dtypes}")
    classes = num_classes or max(*tops, 1) + 1
    if weights is None and (any(weighted) or class_weight is not None):
        weights = torch.ones_like(labels, dtype=torch.float64)
    used = labels >= 0
    if class_weight is not None and weights is not None:
        totals = ranks.sum(scatter_sum(labels[used], weights[used], classes))
        weights = weights * _class_weights(class_weight, totals, any(signs))[labels]
    if weights is not None:
        used &= weights > 0
    counts = ranks.sum(torch.bincount(labels if used.all() else labels[used], minlength=classes))
    present = counts.nonzero()[:, 0]
    if len(present) < 2:
        raise ValueError(
            f"{names[1]} must hold at least two classes, but the rows that count have "
            f"{'only one class' if len(present) else 'none'}"
        )
    span = len(present) if num_classes else classes
    limits.check_not_regression(names[1], sum(sizes), x.shape[1], len(present), span)
    limits.check_sizes(columns=x.shape[1], classes=classes)
    if len(present) < classes:
        labels = ((counts > 0).cumsum(0) - 1)[labels]
    label_dtype = label_dtypes[sizes.index(max(sizes))]
    data = TrainingSet(
        x=x,
        labels=labels,
        weights=weights,
        present=present,
        num_classes=classes,
        index=None,
        given_rows=len(x),
        signed=any(signs),
        label_dtype=label_dtype,
        device=device,
        ranks=ranks,
        class_weighted=class_weight is not None,
        balanced=isinstance(class_weight, str),
        groups=group_numbers(groups, ranks, x.device) if any(grouped) else None,
    )
    return data if used.all() else data.subset(used.nonzero()[:, 0])
