"""A head's accuracy, in which each labelled row counts once."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DistributedSampler
from torchmetrics import Metric

from torchl01.data.checks import class_indices
from torchl01.heads.base import Head
from torchl01.lightning.batches import hard_labels


def rows_before_padding(trainer: Any, loader: int, batch: int, rows: int) -> int:
    """Return how many rows of an evaluation batch are real.

    A DistributedSampler evens out the ranks by repeating some rows at the end.
    """
    if trainer is None or trainer.world_size == 1:
        return rows
    loaders = tree_leaves(trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders)
    batcher = getattr(loaders[loader], "batch_sampler", None) if loader < len(loaders) else None
    sampler, size = getattr(batcher, "sampler", None), getattr(batcher, "batch_size", None)
    if not isinstance(sampler, DistributedSampler) or size is None:
        return rows
    real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    as_sampled = rows == min(size, len(sampler) - batch * size)
    padded = len(sampler) * sampler.num_replicas == sampler.total_size
    return min(max(real - batch * size, 0), rows) if as_sampled and padded else rows


def count_hits(head: Head, scores: Tensor, labels: Tensor) -> Tensor:
    """Count the labelled rows, the top-1 hits and the top-5 hits."""
    labels = hard_labels(labels, scores.shape[:-1], head.num_classes, head.ignore_index)
    if labels.shape != scores.shape[:-1]:
        wanted = tuple(scores.shape[:-1])
        raise ValueError(f"labels must have shape {wanted}, not {tuple(labels.shape)}")
    scores, labels = scores.flatten(0, -2), labels.flatten()
    classes = class_indices(labels, "labels", head.num_classes, head.ignore_index)
    counted = classes >= 0
    if (
        head.label_format.fitted
        and not head.label_format.signed
        and (counted & (classes != labels.long())).any()
    ):
        raise ValueError(
            "labels hold -1, but the head was fitted on 0 and 1: use the same labels, or give the "
            "head ignore_index=-1 if that marks rows without a label"
        )
    sound = counted & scores.isfinite().all(1)
    best = head.mask_absent_classes(scores).topk(min(5, head.num_classes))
    five = ((best.indices == classes[:, None]) & best.values.isfinite()).any(1)
    return torch.stack([counted, sound & (scores.argmax(1) == classes), sound & five]).sum(1)


class HeadAccuracy(Metric):
    """Top-1 accuracy, from each batch's `count_hits`."""

    full_state_update = False
    counts: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("counts", torch.zeros(3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, counts: Tensor) -> None:
        self.counts = self.counts + counts

    def compute(self) -> Tensor:
        return self.counts[1] / self.counts[0].clamp_min(1)
