"""Collects the features of a pass into one matrix, without a second copy of them."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchl01.data.ranks import Ranks
from torchl01.lightning.loaders import order
from torchl01.lightning.loaders.plan import LoaderPass
from torchl01.lightning.loaders.stream_limit import StreamLimit

_GIVE_INDICES = "have L01RefitCallback's batch_fn return each row's index as a third item"
_UNKNOWN = f"an index of -1 is a row that the loader or a hook moved or made: {_GIVE_INDICES}"
_POSITIONS = f"the loader has no indices, so these are positions in one pass of it: {_GIVE_INDICES}"


@dataclasses.dataclass(kw_only=True)
class CollectedFeatures:
    """This rank's share of the rows that a head is fitted on."""

    features: Tensor
    labels: Tensor
    indices: Tensor
    """Each row's index in the data set, or -1 if that is unknown."""
    sampled: bool
    """Whether any rank read only a sample."""
    total: int = 0
    """Over all ranks."""
    ran_out: bool = False
    """Whether any rank's stream ended by itself, and not at its length or a limit."""
    caveat: str | None = None
    """Why the indices may not be the data set's."""


def collect(
    plan: LoaderPass,
    embed: Callable[[Any], tuple[Tensor, ...]],
    ranks: Ranks,
    *,
    stream_limit: StreamLimit | None,
    keeps_order: bool,
    width: int,
    label_shape: tuple[int, ...],
    dtype: torch.dtype | None,
    device: torch.device,
    progress: bool,
) -> CollectedFeatures:
    """Return the rows that `embed` makes of the pass's batches. Every rank must call this.

    `keeps_order` says that `embed` is sure to keep a batch's rows in their order.
    """
    matrix = _GrowingMatrix(plan.n_rows, dtype, device)
    labels, indices = [], [torch.empty(0, dtype=torch.long, device="cpu")]
    ran_out = has_own_indices = False
    if plan.n_batches is not None or plan.max_rows is not None:
        stream_limit = None
    loaded_in_order = plan.batches is not None and plan.keeps_order
    order_check = order.LabelOrderCheck() if loaded_in_order and not keeps_order else None
    bar = tqdm(desc="Features", total=plan.n_batches, leave=False, disable=not progress)
    with ranks.failing_together(), bar:
        with contextlib.closing(plan.read()) as batches:
            for batch, planned in batches:
                if order_check is not None:
                    order_check.before(batch)
                x, y, *own_indices = embed(batch)
                _check_shapes(x, y, width, label_shape)
                if order_check is not None:
                    order_check.after(y)
                has_own_indices = bool(own_indices)
                index = _batch_indices(own_indices, planned, start=matrix.length, count=len(x))
                room = None if plan.max_rows is None else plan.max_rows - matrix.length
                matrix.append(x[:room])
                labels.append(y[:room].to(device, copy=True))  # a view would pin its whole batch
                indices.append(index[:room].clone())
                bar.update()
                at_limit = stream_limit is not None and stream_limit.reached(
                    len(labels), matrix.length
                )
                if at_limit or matrix.length == plan.max_rows:
                    break
            else:
                ran_out = plan.batches is None and len(labels) != plan.n_batches
        features, index = matrix.whole(), torch.cat(indices)
        in_order = loaded_in_order and (order_check is None or order_check.passed)
        unproven = plan.batches and not (has_own_indices or in_order)
        if (
            unproven
            and features is not None
            and not order.survives(plan, embed, features, torch.cat(labels), index)
        ):
            index = torch.full_like(index, -1)

    caveat = None
    if labels and not has_own_indices:
        if plan.batches is None:
            caveat = _POSITIONS
        elif (index < 0).any():
            caveat = _UNKNOWN
    report = _Report(
        dtypes=None if features is None else (features.dtype, labels[0].dtype),
        rows=matrix.length,
        span=plan.local_length or matrix.length,
        sampled=plan.sampled,
        ran_out=ran_out,
        caveat=caveat,
    )
    peers: list[_Report] = ranks.all_gather(report)
    if features is None:  # A rank with no rows learns the dtypes from the others.
        dtypes = next((peer.dtypes for peer in peers if peer.dtypes), (torch.float32, torch.long))
        features = torch.empty(0, width, dtype=dtypes[0], device=device)
        labels = [torch.empty(0, *label_shape, dtype=dtypes[1], device=device)]
    if not (plan.shared or has_own_indices):
        index = index.where(index < 0, index + sum(peer.span for peer in peers[: ranks.rank]))
    return CollectedFeatures(
        features=features,
        labels=torch.cat(labels),
        indices=index,
        sampled=any(peer.sampled for peer in peers),
        total=sum(peer.rows for peer in peers),
        ran_out=any(peer.ran_out for peer in peers),
        caveat=next((peer.caveat for peer in peers if peer.caveat), None),
    )


def _batch_indices(
    own: list[Tensor], planned: Sequence[int] | None, *, start: int, count: int
) -> Tensor:
    """Return the indices of a batch's rows: its own, the plan's, or a stream's positions."""
    if own:
        return torch.as_tensor(own[0]).cpu().long().reshape(count)
    if planned is None:
        return torch.arange(start, start + count, device="cpu")
    if len(planned) != count:  # Rows were added or left out, so which is which is unknown.
        planned = [-1] * count
    return torch.tensor(planned, dtype=torch.long, device="cpu")


@dataclasses.dataclass(kw_only=True)
class _Report:
    """What one rank tells the others of its pass."""

    dtypes: tuple[torch.dtype, torch.dtype] | None
    rows: int
    span: int
    """How many indices its own data set has, by which later ranks' are shifted."""
    sampled: bool
    ran_out: bool
    caveat: str | None


def _check_shapes(
    features: Tensor, labels: Tensor, width: int, label_shape: tuple[int, ...]
) -> None:
    if features.shape[1:] != (width,) or labels.shape != (len(features), *label_shape):
        raise ValueError(
            f"the head needs features of shape (batch, {width}) and labels of shape "
            f"(batch,{''.join(f' {size}' for size in label_shape)}), "
            f"got {tuple(features.shape)} and {tuple(labels.shape)}"
        )


class _GrowingMatrix:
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
        """Return all rows as one matrix, or None if there were no batches."""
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
