"""From rows with several tags each to a checked training set."""

from typing import Any

import torch
from torch import Tensor

from torchl01.data.arrays import as_tensor
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet, make_training_set


def check_tags(labels: Any, count: int | None) -> Tensor:
    """Return (rows, count) labels of 0 and 1 as booleans."""
    if isinstance(labels, list) and len({len(row) for row in labels if isinstance(row, list)}) > 1:
        raise ValueError(
            "labels must have a 0 or 1 for each tag: convert lists of tags with scikit-learn's "
            "MultiLabelBinarizer"
        )
    labels = labels.to_dense() if isinstance(labels, Tensor) else labels
    labels = as_tensor(labels.toarray() if hasattr(labels, "toarray") else labels, "labels")
    if labels.ndim != 2 or count not in (None, labels.shape[1]):
        raise ValueError(
            f"labels must have shape (rows, {count or 'tags'}), with a 0 or 1 for each tag, not "
            f"{tuple(labels.shape)}. For one class a row, use L01SVMHead"
        )
    tags = labels.detach().bool()
    if not torch.compiler.is_compiling() and (bad := labels.float() != tags).any():
        row, tag = bad.nonzero()[0].tolist()
        raise ValueError(
            f"labels must be 0 or 1, but row {row} has {labels[row, tag].item()} for tag {tag}"
        )
    return tags


def tagged_training_set(
    features: Any, labels: Any, *, ranks: Ranks, num_labels: int | None = None, **options: Any
) -> tuple[TrainingSet, Tensor]:
    """Return the rows that count, and their (tags, rows) mask. `options` are `make_training_set`'s.

    Each row's class is its rarest tag, so that folds deal rare tags out evenly.
    """
    with ranks.failing_together():
        tags = check_tags(labels, num_labels)
        if (shape := getattr(features, "shape", None)) and shape[0] != len(tags):
            raise ValueError(f"labels has {len(tags)} rows, and features has {shape[0]}")
    if isinstance(features, Tensor):
        tags = tags.to(features.device)
    counts, rows = ranks.sum(tags.sum(0)), ranks.count(len(tags), tags.device)
    if not ((counts > 0) & (counts < rows)).any():
        raise ValueError("labels must hold a tag that some rows have and others lack")
    # A last column that every row has is the class of those without a tag.
    by_rarity = torch.nn.functional.pad(tags[:, counts.argsort(stable=True)], (0, 1), value=True)
    data = make_training_set(
        features,
        by_rarity.byte().argmax(1),
        ranks=ranks,
        num_classes=by_rarity.shape[1],
        names=("features", "labels"),
        **options,
    )
    return data, data.select(tags.to(data.x.device)).T.contiguous()
