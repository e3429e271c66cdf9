"""Finding wrong labels in one call."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.audit.audit import Audit, audit_of
from torchl01.data import limits
from torchl01.data.arrays import as_features, as_list, is_missing, is_on_disk
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet, make_training_set
from torchl01.linalg import precision
from torchl01.linalg.precision import full_precision
from torchl01.noise.judge import Judge
from torchl01.solver.columns import linear_columns


def audit_labels(
    features: Any,
    labels: Any,
    *,
    ignore_index: int | None = -100,
    groups: Any = None,
    checked: Any = None,
    earlier_labels: Any = None,
) -> Audit:
    """Rank the labels that look wrong, judging each row as if its label had not been seen.

    A softmax that expects wrong labels and the row's nearest neighbours both have a say. Copies of
    a row are found, and are no evidence for its label.

    Args:
        features: An (m, n) tensor, array, sparse matrix or table of numbers. The work is done on
            its device.
        labels: m labels of any type: numbers, strings, or other hashable values. Rows with None or
            NaN have no label; they are never suspects, and their `error_probability` is NaN.
        ignore_index: One more value that stands for no label.
        groups: m names or numbers, shared by rows that belong together, such as one patient's.
            A row is then judged without its whole group, and each group counts once.
        checked: A mask of the rows whose labels a person has confirmed. They are never suspects,
            and their `error_probability` is 0.
        earlier_labels: The m labels before those checks. They show which errors are common, which
            the corrected labels understate, and so rank the remaining suspects a little better.
    """
    x = as_features(features, "features")
    limits.check_sizes(*x.shape[:2])
    names, classes = _encode(labels, ignore_index)
    if len(names) > max(len(classes) // 2, 2):
        raise ValueError(
            f"labels has {len(names)} different values in {len(classes)} rows: an audit needs "
            "classes with several rows each, not names of rows or a regression target"
        )
    classes = classes.to(x.device)
    with full_precision():
        data = make_training_set(
            features if is_on_disk(features) else x,
            classes,
            ranks=Ranks(),
            ignore_index=-1,
            names=("features", "labels"),
            groups=groups,
            checked=checked,
        )
        if earlier_labels is not None:
            data = _with_earlier_labels(data, as_list(earlier_labels, "earlier_labels"), names)
        with torch.inference_mode():  # A tenth faster on few rows. `audit_of` makes new tensors.
            _, in_use, feature_map = linear_columns(data, evens=False)
            judge = Judge(feature_map, in_use, thorough=True)
            judgement = judge.judgement().for_given_rows(data)
        audit = audit_of(judgement, classes)

    def named(indices: Tensor) -> Any:
        if isinstance(names, Tensor):
            stays = names.dtype == torch.float64 and not precision.has_float64(indices.device)
            return names[indices.cpu()].to("cpu" if stays else indices.device)
        return names[indices.cpu().numpy()]

    audit = replace(
        audit, given=named(audit.given), suggested=named(audit.suggested), labels=named(classes)
    )
    if data.checked is None:
        return audit
    assert audit.error_probability is not None
    mask = torch.zeros_like(classes, dtype=torch.bool)
    mask[data.input_positions(data.checked.nonzero()[:, 0]).to(mask.device)] = True
    return replace(
        audit, checked=mask, error_probability=audit.error_probability.masked_fill(mask, 0)
    )


def _with_earlier_labels(
    data: TrainingSet, earlier: list[Any], names: Tensor | np.ndarray
) -> TrainingSet:
    """Note the checked rows' earlier labels, as far as those are still among the classes."""
    if len(earlier) != data.input_rows:
        raise ValueError(f"earlier_labels must have {data.input_rows} entries, not {len(earlier)}")
    if data.checked is None:
        return data
    places = {name: place for place, name in enumerate(names.tolist())}
    classes = data.select(data.labels.new_tensor([places.get(label, -1) for label in earlier]))
    return replace(data, earlier_labels=classes.where(data.checked & (classes >= 0), data.labels))


def _encode(labels: Any, ignored: int | None) -> tuple[Tensor | np.ndarray, Tensor]:
    """The distinct labels, and each row's place among them, or -1 for no label."""
    values = as_list(labels, "labels")
    try:
        distinct = [v for v in dict.fromkeys(values) if not (is_missing(v) or v == ignored)]
    except TypeError as error:
        raise ValueError(f"labels must hold one hashable label for each row: {error}") from error
    # Numbered by first appearance, the classes get the same audit whatever they are called.
    places = {value: place for place, value in enumerate(distinct)}
    classes = torch.tensor(
        [places.get(value, -1) for value in values], dtype=torch.long, device="cpu"
    )
    if isinstance(labels, Tensor):
        return torch.tensor(distinct, dtype=labels.dtype, device="cpu"), classes
    if all(isinstance(value, int | float | np.number | np.bool_) for value in distinct):
        numbers = np.array(distinct)
        if numbers.dtype != object and all(
            type(v).__module__ in ("builtins", "numpy") for v in distinct
        ):
            return torch.from_numpy(numbers), classes
    return np.fromiter(distinct, object, len(distinct)), classes
