"""Run the backbone over a pass and keep what comes out, once."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchl01.lightning import order
from torchl01.lightning.horizon import Horizon
from torchl01.lightning.loading import Pass
from torchl01.solver.ranks import Ranks

_GIVE_INDICES = "have L01RefitCallback's batch_fn return each row's index as a third item"
_UNKNOWN = f"an index of -1 is a row that the loader or a hook moved or made: {_GIVE_INDICES}"
_POSITIONS = f"the loader has no indices, so these are positions in one pass of it: {_GIVE_INDICES}"


@dataclasses.dataclass
class Rows:
    """This rank's share of the rows that a head is fitted on."""

    features: Tensor
    labels: Tensor
    indices: Tensor
    sampled: bool
    """Whether any rank read only a sample."""
    total: int = 0
    """Over all ranks."""
    ran_out: bool = False
    """Whether any rank's stream ended by itself, and not at its length or a limit."""
    caveat: str | None = None
    """Why the indices may not be the data set's."""


def collect(
    plan: Pass,
    embed: Callable[[Any], tuple[Tensor, ...]],
    ranks: Ranks,
    *,
    horizon: Horizon | None,
    trusted: bool,
    width: int,
    dtype: torch.dtype | None,
    device: torch.device,
    progress: bool,
) -> Rows:
    """The rows that `embed` makes of the pass's batches. Every rank must call this.

    It is `trusted` if it is sure to keep a batch's rows in their order.
    """
    store, ran_out, named = _Store(plan.n_rows, dtype, device), False, False
    labels, indices = [], [torch.empty(0, dtype=torch.long, device="cpu")]
    horizon = horizon if plan.n_batches is None and plan.max_rows is None else None
    in_order = plan.batches is not None and plan.keeps_order
    witness, watched = order.Witness(), in_order and not trusted
    bar = tqdm(desc="Features", total=plan.n_batches, leave=False, disable=not progress)
    with ranks.failing_together(), bar:
        with contextlib.closing(plan.read()) as batches:
            for batch, sampled in batches:
                if watched:
                    witness.before(batch)
                x, y, *given = embed(batch)
                _check_shapes(x, y, width)
                if watched:
                    witness.after(y)
                if named := bool(given):
                    index = torch.as_tensor(given[0]).cpu().long().reshape(len(x))
                elif sampled is None:
                    index = torch.arange(store.length, store.length + len(x), device="cpu")
                else:  # if rows were added or left out, which one is which is unknown
                    known = sampled if len(sampled) == len(x) else [-1] * len(x)
                    index = torch.tensor(known, dtype=torch.long, device="cpu")
                room = None if plan.max_rows is None else plan.max_rows - store.length
                store.append(x[:room])
                labels.append(y[:room].to(device, copy=True))  # a view would pin its whole batch
                indices.append(index[:room].clone())
                bar.update()
                far = horizon is not None and horizon.reached(len(labels), store.length)
                if far or store.length == plan.max_rows:
                    break
            else:
                ran_out = plan.batches is None and len(labels) != plan.n_batches
        features, index = store.whole(), torch.cat(indices)
        unproven = plan.batches and not (named or (in_order and (trusted or witness)))
        if unproven and features is not None:
            kept = order.survives(plan, embed, features, torch.cat(labels), index)
            index = index if kept else torch.full_like(index, -1)

    caveat = _POSITIONS if plan.batches is None else _UNKNOWN if (index < 0).any() else None
    mine = _Report(
        None if features is None else (features.dtype, labels[0].dtype),
        store.length,
        plan.local_length or store.length,
        plan.sampled,
        ran_out,
        None if named or not labels else caveat,
    )
    peers: list[_Report] = ranks.share(mine)
    if features is None:  # A rank with no rows learns the dtypes from the others.
        dtypes = next((peer.dtypes for peer in peers if peer.dtypes), (torch.float32, torch.long))
        features = torch.empty(0, width, dtype=dtypes[0], device=device)
        labels = [torch.empty(0, dtype=dtypes[1], device=device)]
    if not (plan.shared or named):
        index = index.where(index < 0, index + sum(peer.span for peer in peers[: ranks.rank]))
    return Rows(
        features,
        torch.cat(labels),
        index,
        any(peer.sampled for peer in peers),
        sum(peer.rows for peer in peers),
        any(peer.ran_out for peer in peers),
        next((peer.caveat for peer in peers if peer.caveat), None),
    )


@dataclasses.dataclass
class _Report:
    """What one rank tells the others of its pass."""

    dtypes: tuple[torch.dtype, torch.dtype] | None
    rows: int
    span: int
    """Of its indices."""
    sampled: bool
    ran_out: bool
    caveat: str | None


def _check_shapes(features: Tensor, labels: Tensor, width: int) -> None:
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
