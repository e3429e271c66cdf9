"""Finding wrong labels in one call."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.audit.audit import Audit, audit_of, audit_of_tags
from torchl01.data import limits
from torchl01.data.arrays import as_features, as_list, is_missing, is_on_disk
from torchl01.data.knowledge import training_set_with_knowledge
from torchl01.data.moving import moved_to
from torchl01.data.ranks import Ranks
from torchl01.data.tags import tagged_training_set
from torchl01.data.training_set import TrainingSet, make_training_set
from torchl01.data.votes import Votes
from torchl01.linalg import precision
from torchl01.linalg.precision import full_precision
from torchl01.noise.annotators import rate_annotators
from torchl01.noise.inference import Inference, infer_classes
from torchl01.noise.judge import Judge
from torchl01.noise.judgement import Judgement
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.noise.tag_judge import judge_tags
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
            NaN have no label; they are never suspects, and their `error_probability` is NaN. Or
            `Votes` of such labels, and then the majority's are judged. Or an (m, tags) matrix of
            0 and 1, and then each entry is judged, without the neighbours.
        ignore_index: One more value that stands for no label.
        groups: m names or numbers, shared by rows that belong together, such as one patient's.
            A row is then judged without its whole group, and each group counts once.
        checked: A mask of the rows whose labels a person has confirmed. They are never suspects,
            and their `error_probability` is 0.
        earlier_labels: The m labels before those checks, or `Votes`. From them the audit learns how
            the labeller errs, as `fit` does.
    """
    x = as_features(features, "features")
    limits.check_sizes(*x.shape[:2])
    if _is_matrix(labels):
        if checked is not None or earlier_labels is not None:
            raise ValueError("checked and earlier_labels need one label a row, not tags")
        return _audit_tags(features if is_on_disk(features) else x, labels, groups)
    names, classes = _encode(labels.label if isinstance(labels, Votes) else labels, ignore_index)
    if len(names) > max(len(classes) // 2, 2):
        raise ValueError(
            f"labels has {len(names)} different values in {len(classes)} rows: an audit needs "
            "classes with several rows each, not names of rows or a regression target"
        )
    classes = classes.to(x.device)
    with full_precision():
        make = partial(
            make_training_set,
            features if is_on_disk(features) else x,
            ranks=Ranks(),
            ignore_index=-1,
            names=("features", "labels"),
            groups=groups,
            checked=checked,
        )
        data = training_set_with_knowledge(
            make,
            x,
            replace(labels, label=classes) if isinstance(labels, Votes) else classes,
            classes=None,
            ignore_index=-1,
            ranks=Ranks(),
            earlier_labels=_encode_earlier(earlier_labels, names),
        )
        with torch.inference_mode():  # A tenth faster on few rows. `audit_of` makes new tensors.
            judgement, inference = _judge(data)
        given = data.present[data.labels].masked_fill(data.unlabelled, -1)
        classes = data.spread(given, -1).to(data.device)
        audit = audit_of(judgement, classes)

    def named(indices: Tensor) -> Any:
        if isinstance(names, Tensor):
            stays = names.dtype == torch.float64 and not precision.has_float64(indices.device)
            return names[indices.cpu()].to("cpu" if stays else indices.device)
        return names[indices.cpu().numpy()]

    assert audit.error_probability is not None
    is_checked = data.spread(data.checked_rows, False).to(data.device)
    chances = audit.error_probability.masked_fill(is_checked, 0).masked_fill(classes < 0, torch.nan)
    audit = replace(
        audit,
        given=named(audit.given),
        suggested=named(audit.suggested),
        error_probability=chances,
        labels=named(classes),
        checked=None if data.checked is None else is_checked,
    )
    if inference is None or data.answers is None:
        return audit
    likeliest = data.spread(data.present[inference.probabilities.argmax(0)], -1).to(data.device)
    annotators = rate_annotators(inference.data, inference.probabilities)
    return replace(audit, consensus=named(likeliest), annotators=annotators)


def _is_matrix(labels: Any) -> bool:
    """Whether labels have several columns. Tuples are hashable, and so are labels themselves."""
    if isinstance(labels, list) and labels and isinstance(labels[0], list):
        return len(labels[0]) > 1
    return getattr(labels, "ndim", 1) == 2 and labels.shape[1] > 1


def _audit_tags(features: Any, labels: Any, groups: Any) -> Audit:
    with full_precision():
        data, tags = tagged_training_set(features, labels, ranks=Ranks(), groups=groups)
        if (tags.sum(0) == 1).all():
            raise ValueError("every row of labels has one class: give labels.argmax(1)")
        _, data, feature_map = linear_columns(data, rescales=False)
        seen = PreparedRows.of(feature_map, data, thorough=True)
        audit = audit_of_tags(judge_tags(seen, data, tags), data, tags)
    copies = torch.full_like(data.labels, -1) if seen.copies is None else seen.first_copies()
    return replace(audit, copies=moved_to(copies, data.device))


def _judge(data: TrainingSet) -> tuple[Judgement, Inference | None]:
    """Judge the given rows, and infer their classes if more is known than one label for each."""
    _, in_use, feature_map = linear_columns(data, rescales=False)
    seen = PreparedRows.of(feature_map, in_use, thorough=True)
    if data.earlier_labels is None:
        return Judge(seen, in_use, thorough=True).judgement().for_given_rows(data), None
    inference = infer_classes(seen, in_use, thorough=True)
    return inference.judgement_as_given().for_given_rows(data), inference


def _encode_earlier(earlier: Any, names: Tensor | np.ndarray) -> Tensor | Votes | None:
    """Return their places among the distinct labels, with -1 for one that is no class now."""
    if earlier is None:
        return None
    if isinstance(earlier, Votes):
        return replace(earlier, label=_encode_earlier(earlier.label, names))
    places = {name: place for place, name in enumerate(names.tolist())}
    found = [places.get(label, -1) for label in as_list(earlier, "earlier_labels")]
    return torch.tensor(found, dtype=torch.long, device="cpu")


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
