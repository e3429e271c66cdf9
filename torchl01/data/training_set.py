"""From what a user passes to a checked training set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.data import arrays, limits
from torchl01.data.arrays import as_tensor, as_vector, is_missing, without_unit_axes
from torchl01.data.checks import check_finite, class_indices, first_true
from torchl01.data.fingerprint import Fingerprint
from torchl01.data.ranks import Ranks
from torchl01.data.votes import Answers
from torchl01.linalg import precision
from torchl01.linalg.products import scatter_sum
from torchl01.linalg.stored import Matrix, SelectedRows, StoredRows

ClassWeight = str | Sequence[float] | Mapping[int, float] | Tensor | None


@dataclass(frozen=True)
class TrainingSet:
    """This rank's rows of positive weight, with the classes that occur numbered from 0."""

    x: Matrix
    """(rows, columns), in the dtype and units in which they were given."""
    labels: Tensor
    """(rows,): places in `present`."""
    weights: Tensor | None
    """(rows,) float64: sample weight times class weight."""
    present: Tensor
    """For each of the renumbered classes, its given index."""
    num_classes: int
    index: Tensor | None
    """For each row, its given index; None if no row was left out."""
    input_rows: int
    """How many rows the user passed, counting those that were left out."""
    signed: bool
    """Whether the labels came as -1/+1."""
    label_dtype: torch.dtype
    device: torch.device
    """Where the input was, and the result belongs."""
    ranks: Ranks
    own: slice | None = None
    """If the rows were gathered from several ranks, where this rank's are among the given ones."""
    class_weights: Tensor | None = None
    """(classes,): those that are part of `weights`, if the user gave any."""
    balanced: bool = False
    """Whether those were "balanced"."""
    groups: Tensor | None = None
    """A number for each row, which rows that belong together share on all ranks."""
    checked: Tensor | None = None
    """A mask of the rows whose labels a person has confirmed."""
    earlier_labels: Tensor | None = None
    """What the labellers said before any check, or -1 for nothing. None unless more is known than
    one label a row, and then `labels` only stand until the judge has inferred the classes."""
    answers: Answers | None = None
    """If several labellers answered. `earlier_labels` are then their majority's."""
    appended: int = 0
    """How many of this rank's input rows, the last, came as `validation` or `unlabelled`."""
    on_disk: bool = False
    """Whether x is a memmap, so that a subset must not copy it."""

    @property
    def mean_weight(self) -> float:
        """The mean weight of the rows of all ranks."""
        if self.weights is None:
            return 1.0
        rows = self.ranks.count(len(self.x), self.x.device)
        return float(self.ranks.sum(self.weights.sum())) / rows

    @property
    def row_weights(self) -> Tensor:
        """`weights`, or ones."""
        ones = self.labels.new_ones(1, dtype=torch.float64).expand(len(self.labels))
        return ones if self.weights is None else self.weights

    @property
    def class_factors(self) -> Tensor:
        """`class_weights`, or ones."""
        ones = torch.ones_like(self.present, dtype=torch.float64)
        return ones if self.class_weights is None else self.class_weights

    @property
    def checked_rows(self) -> Tensor:
        """`checked`, or a mask of none."""
        if self.checked is None:
            return torch.zeros_like(self.labels, dtype=torch.bool)
        return self.checked

    @property
    def unlabelled(self) -> Tensor:
        """A mask of the rows that nobody has labelled. Their `labels` are guesses."""
        said = self.labels if self.earlier_labels is None else self.earlier_labels
        return (said < 0) & ~self.checked_rows

    def places_of(self, classes: Tensor) -> Tensor:
        """Convert given class indices to places in `present`, with -1 for any other."""
        return torch.searchsorted(self.present, classes).where(
            torch.isin(classes, self.present), -1
        )

    def certain_where(self, rows: Tensor, probabilities: Tensor) -> Tensor:
        """Return (classes, rows) probabilities in which the labels in a mask are sure."""
        return probabilities.masked_fill(rows, 0).scatter_add_(
            0, self.labels[None], rows[None].to(probabilities)
        )

    def relabelled(self, labels: Tensor) -> "TrainingSet":
        """Return the rows with other labels, and their class weights. Every class must occur."""
        data = replace(self, labels=labels)
        if self.class_weights is None:
            return data
        plain, factors = self.row_weights / self.class_weights[self.labels], self.class_weights
        if self.balanced:
            factors = class_weights("balanced", data.sum_by_class(plain), self.signed)
        return replace(data, weights=plain * factors[labels], class_weights=factors)

    def as_labelled(self) -> "TrainingSet":
        """Return the rows that have a label, for a fit that takes those as they stand."""
        if self.earlier_labels is None:
            return self
        data = self.subset((~self.unlabelled).nonzero()[:, 0])
        return replace(data.relabelled(data.labels), earlier_labels=None, answers=None)

    def sum_by_class(self, values: Tensor) -> Tensor:
        """Add up (rows, ...) values within each class, over all ranks."""
        return self.ranks.sum(scatter_sum(self.labels, values, len(self.present)))

    def input_positions(self, rows: Tensor) -> Tensor:
        """Convert positions among these rows to positions among the given rows."""
        return rows if self.index is None else self.index[rows]

    def select(self, values: Tensor) -> Tensor:
        """From a value for each given row, take those of the rows that count."""
        return values if self.index is None else values[self.index]

    def spread(self, values: Tensor, missing: float) -> Tensor:
        """The reverse of `select`, with `missing` for the rows that were left out."""
        if self.index is None:
            return values
        whole = values.new_full((self.input_rows, *values.shape[1:]), missing)
        return whole.index_copy_(0, self.index.to(values.device), values)

    def subset(self, rows: Tensor) -> "TrainingSet":
        """Take some of the rows. Every class must still occur among them."""
        weights = None if self.weights is None else self.weights[rows]
        x = SelectedRows(self.x, rows) if self.on_disk else self.x.index_select(0, rows)
        groups = None if self.groups is None else self.groups[rows]
        return replace(
            self,
            x=x,
            labels=self.labels[rows],
            weights=weights,
            groups=groups,
            checked=None if self.checked is None else self.checked[rows],
            earlier_labels=None if self.earlier_labels is None else self.earlier_labels[rows],
            index=self.input_positions(rows),
        )


def _sample_weights(sample_weight: Any, x: Matrix) -> Tensor:
    weights = as_vector(sample_weight, "sample_weight", len(x), x.device)
    if (bad := ~weights.isfinite() | (weights < 0)).any():
        row = first_true(bad)
        raise ValueError(f"sample_weight must be finite and >= 0, but row {row} is {weights[row]}")
    return weights


def _checked_mask(checked: Any, x: Matrix) -> Tensor:
    mask = without_unit_axes(as_tensor(checked, "checked"), 1).to(x.device)
    if mask.shape != (len(x),) or mask.dtype != torch.bool:
        raise ValueError(
            f"checked must be a mask of {len(x)} booleans, one for each row, not "
            f"{mask.dtype} of shape {tuple(mask.shape)}"
        )
    return mask


def _group_names(groups: Any, rows: int) -> list[Any]:
    """Return the name of each row's group, such as a number or a string."""
    names = arrays.as_list(groups, "groups")
    if len(names) != rows:
        raise ValueError(f"groups must have shape ({rows},), not ({len(names)},)")
    try:
        distinct = set(names)
    except TypeError as error:
        raise ValueError(f"groups must hold one hashable value for each row: {error}") from error
    if any(map(is_missing, distinct)):
        row = next(row for row, name in enumerate(names) if is_missing(name))
        raise ValueError(f"groups has no value at row {row}: give a lone row a group of its own")
    return names


def class_weights(class_weight: ClassWeight, totals: Tensor, signed: bool) -> Tensor:
    """One weight for each class, given the (..., classes) total sample weights."""
    classes = totals.shape[-1]
    if isinstance(class_weight, str):
        if class_weight != "balanced":
            raise ValueError(f"class_weight as a string must be 'balanced', not {class_weight!r}")
        present = (totals > 0).sum(-1, keepdim=True)
        return torch.where(totals > 0, totals.sum(-1, keepdim=True) / (present * totals), 0.0)
    if isinstance(class_weight, Mapping):
        names = [-1, 1] if signed and 0 not in class_weight else list(range(classes))
        if unknown := [key for key in class_weight if key not in names]:
            raise ValueError(f"class_weight names {unknown[0]!r}, which is not a class")
        class_weight = [class_weight.get(name, 1.0) for name in names]
    weights = as_tensor(class_weight, "class_weight").detach().cpu().double()
    if weights.shape != (classes,) or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"class_weight must be {classes} finite numbers >= 0, one a class")
    return weights.to(totals)


def _advice_for_label_columns(y: Tensor, name: str) -> str:
    """Say what to do with a (rows, classes) target, which may give a row several labels or none."""
    if ((y.double().sum(1) - 1).abs() < 0.02).all():
        return f": for one-hot or soft labels, give {name}.argmax(1)"
    return ": for rows with several labels or none, use torchl01.L01MultiLabelHead"


class _Shard(NamedTuple):
    """What one rank tells the others about its rows."""

    rows: int
    columns: int
    dtype: torch.dtype
    label_dtype: torch.dtype
    top_label: int
    signed: bool
    weighted: bool
    grouped: bool
    checked: bool


def _check_shards(shards: list[_Shard], name: str) -> None:
    """Raise unless the ranks' rows make up one training set."""
    if len({each.grouped for each in shards}) > 1:
        raise ValueError("groups must be given on every rank, or on none")
    if not any(each.rows for each in shards):
        raise ValueError(f"{name} has no rows")
    columns = tuple(each.columns for each in shards)
    dtypes = tuple(each.dtype for each in shards)
    if len(set(columns)) > 1 or len({dtype == torch.float64 for dtype in dtypes}) > 1:
        raise ValueError(f"{name} differs between ranks: columns {columns}, dtypes {dtypes}")


def make_training_set(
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
    checked: Any = None,
) -> TrainingSet:
    """Check the user's arguments on every rank, and leave out ignored and weightless rows.

    `names` are what error messages call `x` and `y`.
    """
    on_disk = arrays.is_on_disk(x)
    ranks.check_device(x.device if isinstance(x, Tensor | StoredRows) else torch.device("cpu"))
    with ranks.failing_together():
        x = arrays.as_features(x, names[0])
        y = without_unit_axes(as_tensor(y, names[1], x.device), 1).detach()
        if x.ndim != 2 or x.shape[1] == 0 or in_features not in (None, x.shape[1]):
            wanted = f"(rows, {in_features or 'columns'})"
            raise ValueError(f"{names[0]} must have shape {wanted}, not {tuple(x.shape)}")
        limits.check_sizes(*x.shape)
        if y.shape != (len(x),):
            message = f"{names[1]} must have shape ({len(x)},), not {tuple(y.shape)}"
            if y.ndim == 2:
                message += _advice_for_label_columns(y, names[1])
            raise ValueError(message)
        weights = None if sample_weight is None else _sample_weights(sample_weight, x)
        device = x.device
        if not precision.has_float64(device):
            x, y = x.to("cpu"), y.cpu()
        weights = None if weights is None else weights.to(x.device).double()
        labels, x = class_indices(y, names[1], num_classes, ignore_index), arrays.computable(x)
        check_finite(x, names[0])
        groups = None if groups is None else _group_names(groups, len(x))
        checked = None if checked is None else _checked_mask(checked, x)
    top, has_minus_one = -1, False
    if len(labels):
        top, has_minus_one = torch.stack([labels.max(), (y == -1).any()]).tolist()
    signed = y.dtype.is_signed and ignore_index != -1 and bool(has_minus_one)
    shard = _Shard(
        rows=len(x),
        columns=x.shape[1],
        dtype=x.dtype,
        label_dtype=y.dtype,
        top_label=top,
        signed=signed,
        weighted=weights is not None,
        grouped=groups is not None,
        checked=checked is not None and bool(checked.any()),
    )
    shards: list[_Shard] = ranks.all_gather(shard)
    _check_shards(shards, names[0])
    signed = any(each.signed for each in shards)
    weighted = any(each.weighted for each in shards)
    classes = num_classes or max(*(each.top_label for each in shards), 1) + 1
    if weights is None and (weighted or class_weight is not None):
        weights = torch.ones_like(labels, dtype=torch.float64)
    if not any(each.checked for each in shards):
        checked = None
    elif checked is None:
        checked = torch.zeros_like(labels, dtype=torch.bool)
    used, factors = labels >= 0, None
    if class_weight is not None and weights is not None:
        totals = ranks.sum(scatter_sum(labels[used], weights[used], classes))
        factors = class_weights(class_weight, totals, signed)
        weights = weights * factors[labels]
    if weights is not None:
        used &= weights > 0
    all_used = bool(used.all())
    counts = ranks.sum(torch.bincount(labels if all_used else labels[used], minlength=classes))
    present = counts.nonzero()[:, 0]
    if len(present) < 2:
        raise ValueError(
            f"{names[1]} must hold at least two classes, but the rows that count have "
            f"{'only one class' if len(present) else 'none'}"
        )
    span = len(present) if num_classes else classes
    limits.check_not_regression(
        names[1], sum(each.rows for each in shards), x.shape[1], len(present), span
    )
    limits.check_sizes(columns=x.shape[1], classes=classes)
    if len(present) < classes:
        labels = ((counts > 0).cumsum(0) - 1)[labels]
    if groups is not None:
        numbers, distinct = ranks.number_names(groups)
        if len(distinct) < 2:
            raise ValueError("groups puts all rows in one group, so that none can be held out")
        groups = labels.new_tensor(numbers)
    data = TrainingSet(
        x=x,
        labels=labels,
        weights=weights,
        present=present,
        num_classes=classes,
        index=None,
        input_rows=len(x),
        signed=signed,
        label_dtype=max(shards, key=lambda each: each.rows).label_dtype,
        device=device,
        ranks=ranks,
        class_weights=None if factors is None else factors[present],
        balanced=isinstance(class_weight, str),
        groups=groups,
        checked=checked,
        on_disk=on_disk,
    )
    return data if all_used else data.subset(used.nonzero()[:, 0])


def fingerprint_labels(data: TrainingSet) -> Fingerprint:
    """Return a fingerprint that changes with any row's label, weight, group or check."""
    nothing = data.labels[:0]
    input_rows = data.labels.new_full((1,), data.input_rows)
    optional = [
        nothing if each is None else each for each in (data.index, data.weights, data.groups)
    ]
    if data.checked is not None:  # Only then, so that saved fingerprints still match.
        optional.append(data.checked.long())
    return Fingerprint.of([data.labels, data.present, input_rows, *optional])
