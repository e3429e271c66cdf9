"""A head's metrics, from counts that ranks can add up, and in which each row counts once."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DistributedSampler
from torchmetrics import Metric

from torchl01.data.checks import class_indices
from torchl01.data.tags import check_tags
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.multi_label import L01MultiLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning.batches import hard_labels

_BINS = 1000
"""Of a tag's logits. Its average precision is then right to a thousandth or so."""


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


def count_hits(head: AnyHead, scores: Tensor, labels: Tensor) -> Tensor:
    """Count the labelled rows, the top-1 hits and the top-5 hits. Tags have other counts."""
    labels = hard_labels(labels, scores.shape[:-1], head)
    if not isinstance(head, SingleLabelHead):
        return _count_tags(head, scores, labels)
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


def _count_tags(head: L01MultiLabelHead, logits: Tensor, labels: Tensor) -> Tensor:
    """Count the rows by tag, label and bin of the logit; and in a last bin, the predicted ones."""
    tags, logits = check_tags(labels, head.num_labels), logits.float().nan_to_num(-torch.inf)
    bins = ((logits / 4).sigmoid() * _BINS).long().clamp_max(_BINS - 1)
    firsts = (2 * torch.arange(head.num_labels, device=tags.device) + tags) * (_BINS + 1)
    predicted = (logits.sigmoid() > head.thresholds).long()
    counts = no_hits(head).index_add_(0, (firsts + _BINS).flatten(), predicted.flatten())
    return counts.index_add_(0, (firsts + bins).flatten(), torch.ones_like(bins).flatten())


def no_hits(head: AnyHead) -> Tensor:
    """Return the `count_hits` of no rows."""
    size = 3 if isinstance(head, SingleLabelHead) else head.num_labels * 2 * (_BINS + 1)
    return torch.zeros(size, dtype=torch.long, device=head.bias.device)


def figures_of(counts: Tensor) -> dict[str, Tensor]:
    """Return the metrics of summed `count_hits`. For tags, they are means over those that occur."""
    if len(counts) == 3:
        return dict(zip(("top1", "top5"), counts[1:] / counts[0].clamp_min(1), strict=True))
    counts = counts.view(-1, 2, _BINS + 1)
    absent, present = counts[..., :-1].flip(2).unbind(1)
    false_positives, true_positives = counts[..., -1].T
    hits, predicted = present.cumsum(1), (absent + present).cumsum(1)
    rows = hits[:, -1].clamp_min(1)
    occurring = hits[:, -1].count_nonzero().clamp_min(1)
    # Within a bin the order is unknown, so each entry is taken to lie in the middle.
    precisions = (hits - (present - 1) / 2) / (predicted - (absent + present - 1) / 2)
    return {
        "f1": (2 * true_positives / (true_positives + false_positives + rows)).sum() / occurring,
        "map": ((present * precisions).sum(1) / rows).sum() / occurring,
    }


class HeadAccuracy(Metric):
    """One of the `figures_of` each batch's `count_hits`."""

    full_state_update = False
    counts: Tensor
    figure = "top1"

    def __init__(self, head: AnyHead, figure: str) -> None:
        super().__init__()
        self.figure = figure
        self.add_state("counts", no_hits(head), dist_reduce_fx="sum")

    def update(self, counts: Tensor) -> None:
        self.counts = self.counts + counts

    def compute(self) -> Tensor:
        return figures_of(self.counts)[self.figure]
