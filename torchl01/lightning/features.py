"""Run the backbone over a pass and keep what comes out, once."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchl01.heads.base import Head
from torchl01.lightning.loading import Pass
from torchl01.solver.ranks import Ranks


@dataclasses.dataclass
class Rows:
    """This rank's share of the rows that a head is fitted on."""

    features: Tensor
    labels: Tensor
    indices: Tensor
    sampled: bool
    """Whether any rank read only a sample."""


def split_batch(batch: Any) -> tuple[Any, Tensor]:
    """The inputs and labels of an ordinary batch."""
    if isinstance(batch, Mapping | Tensor) or not isinstance(batch, Sequence) or len(batch) < 2:
        raise TypeError(
            f"expected a batch (inputs, labels, ...), got a {type(batch).__name__}: give "
            "L01RefitCallback a batch_fn(pl_module, batch) that returns (features, labels)"
        )
    return batch[0], batch[1]


def hard_labels(labels: Any, head: Head) -> Any:
    """The likeliest classes, if the labels are (batch, classes) probabilities."""
    soft = isinstance(labels, Tensor) and labels.shape[1:] == (head.num_classes,)
    return labels.argmax(1) if soft and labels.is_floating_point() else labels


def collect(
    trainer: pl.Trainer,
    plan: Pass,
    embed: Callable[[Any], tuple[Tensor, ...]],
    ranks: Ranks,
    *,
    width: int,
    dtype: torch.dtype | None,
    device: torch.device,
    progress: bool,
) -> Rows:
    """The rows that `embed` makes of the pass's batches. Every rank must call this."""
    store = _Store(plan.n_rows or 0, dtype, device)
    labels, indices = [], []
    bar = tqdm(desc="Features", total=plan.n_batches, leave=False, disable=not progress)
    with ranks.failing_together(), bar:
        for batch, sampled in plan.batches:
            x, y, *given = embed(_transferred(trainer, batch))
            _check_shapes(x, y, width)
            if given:
                index = torch.as_tensor(given[0]).cpu().long().reshape(len(x))
            elif sampled is None:
                index = torch.arange(store.length, store.length + len(x), device="cpu")
            else:  # if rows were added or left out, which one is which is unknown
                known = sampled if len(sampled) == len(x) else [-1] * len(x)
                index = torch.tensor(known, dtype=torch.long, device="cpu")
            plan.shared |= bool(given)
            room = None if plan.max_rows is None else plan.max_rows - store.length
            store.append(x[:room])
            labels.append(y[:room].to(device, copy=True))  # a view would pin its whole batch
            indices.append(index[:room].clone())
            bar.update()
            if store.length == plan.max_rows:
                break
        features = store.whole()

    # A rank with no rows learns the dtypes from the others.
    dtypes = None if features is None else (features.dtype, labels[0].dtype)
    peers = ranks.share((dtypes, plan.local_length or store.length, plan.sampled))
    if features is None:
        dtypes = next((peer[0] for peer in peers if peer[0]), (torch.float32, torch.long))
        features = torch.empty(0, width, dtype=dtypes[0], device=device)
        labels = [torch.empty(0, dtype=dtypes[1], device=device)]
        indices = [torch.empty(0, dtype=torch.long)]
    index = torch.cat(indices).to(device)
    if not plan.shared:
        index = index.where(index < 0, index + sum(peer[1] for peer in peers[: ranks.rank]))
    return Rows(features, torch.cat(labels), index, any(peer[2] for peer in peers))


def _transferred(trainer: pl.Trainer, batch: Any) -> Any:
    """The batch as a step would get it: converted, on the device, and through the batch hooks."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch)
    return trainer.strategy.batch_to_device(batch)


def _check_shapes(features: Any, labels: Any, width: int) -> None:
    if not isinstance(features, Tensor) or not isinstance(labels, Tensor):
        raise TypeError(
            f"features and labels must be tensors, got {type(features).__name__} and "
            f"{type(labels).__name__}: give L01RefitCallback a batch_fn that picks them out"
        )
    if features.shape[1:] != (width,) or labels.shape != features.shape[:1]:
        raise ValueError(
            f"the head needs features of shape (batch, {width}) and labels of shape (batch,), "
            f"got {tuple(features.shape)} and {tuple(labels.shape)}"
        )


class _Store:
    """A matrix filled batch by batch, in place as far as its number of rows was foreseen."""

    def __init__(self, expected: int, dtype: torch.dtype | None, device: torch.device) -> None:
        self.expected, self.dtype, self.device = expected, dtype, device
        self.length = 0
        self.filled = 0
        self.matrix: Tensor | None = None
        self.overflow: list[Tensor] = []

    def append(self, rows: Tensor) -> None:
        if self.matrix is None:
            self.matrix = rows.new_empty(
                self.expected, rows.shape[1], dtype=self.dtype or rows.dtype, device=self.device
            )
        self.length += len(rows)
        if self.length <= self.expected:
            self.matrix[self.filled : self.length] = rows
            self.filled = self.length
        else:
            self.overflow.append(rows.to(self.matrix, copy=True))

    def whole(self) -> Tensor | None:
        if self.matrix is None:
            return None
        if not self.overflow:
            return self.matrix[: self.length]
        pieces, self.overflow = [self.matrix[: self.filled], *self.overflow], []
        self.matrix = self.matrix.new_empty(self.length, self.matrix.shape[1])
        end = self.length
        while pieces:  # unlike torch.cat, this frees each piece as soon as it is copied
            piece = pieces.pop()
            self.matrix[end - len(piece) : end] = piece
            end -= len(piece)
        return self.matrix
