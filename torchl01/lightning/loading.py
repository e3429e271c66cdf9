"""Which rows a refit reads: one epoch of a private copy of the loader.

Where rows have indices, the epoch's sampler only says which rows there are. Each is then read once,
in order, and on one rank. Any other loader is a stream, and is read as it comes.
"""

import dataclasses
import itertools
import math
import random
from collections.abc import Generator, Iterable, Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Subset, default_collate

from torchl01 import limits
from torchl01.lightning.copies import private_copy
from torchl01.lightning.samplers import Drawn, allowed, draw, length_of
from torchl01.solver.ranks import Ranks

_SEED = 0x5DEECE66D
"""No user's. With the seed that chose some rows to mislabel, a sample would hold just those."""
_LARGEST_SHUFFLE = 1 << 24


class _Batches(list[list[int]]):
    """A batch sampler. Loaders that keep their workers ask for the length of its `sampler`."""

    @property
    def sampler(self) -> "_Batches":
        return self


@dataclasses.dataclass
class Pass:
    """This rank's part of a loader."""

    loader: Any
    batches: list[list[int]] | None
    """The data-set indices in each; None for a stream."""
    n_batches: int | None = None
    max_rows: int | None = None
    batch_size: int | None = None  # if any rows may share a batch
    local_length: int | None = None  # of a data set that no other rank has
    shared: bool = False  # whether the indices mean the same on every rank
    sampled: bool = False  # whether a `Sample` left rows out
    restarted: bool = False  # whether a stream must first finish the epoch that it is in

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.batches or []))

    @property
    def keeps_order(self) -> bool:
        """Whether only torch's own code is between the rows and the batch."""
        loader = self.loader
        stock = type(loader).__iter__ is DataLoader.__iter__
        dataset = loader.dataset
        while type(dataset) is Subset:
            dataset = dataset.dataset
        stock &= not hasattr(dataset, "__getitems__")
        return stock and loader.collate_fn is default_collate

    def read(self) -> Generator[tuple[Any, Sequence[int] | None], None, None]:
        """Each batch with its indices. Workers start, and may fail, only once it is iterated."""
        with private_copy(self.loader) as (loader, _):
            if self.batches is None:
                for _ in itertools.islice(loader, self.n_batches) if self.restarted else ():
                    pass
                for batch in itertools.islice(loader, self.n_batches):
                    yield batch, None
            else:
                # DataLoader forbids the assignment, and a subclass may have any constructor.
                vars(loader)["batch_sampler"] = _Batches(self.batches)
                for indices, batch in zip(self.batches, loader, strict=False):
                    yield batch, indices


class Sample(NamedTuple):
    """A share of the rows, but no fewer than `least`."""

    share: float
    least: int


def plan_pass(
    loader: Iterable[Any],
    ranks: Ranks,
    *,
    split: bool,
    max_rows: int | None,
    limit: int | float,
    sample: Sample | None = None,
) -> Pass:
    """Choose this rank's rows. Every rank must call this.

    `split` says that all ranks hold the same data even if no DistributedSampler shows it.
    `limit` is a number of batches a rank or a fraction of them, as the Trainer's limits are.
    A stream ignores `sample`: its first rows may all be of one class.
    """
    with ranks.failing_together():
        drawn = draw(loader, limit) if isinstance(loader, DataLoader) else None
    shared = ranks.size > 1 and drawn is not None and (split or drawn.distributed)
    peers = [peer for peer in ranks.share(drawn if shared else None) if peer is not None]
    if max_rows is not None and not shared:
        max_rows = len(range(ranks.rank, max_rows, ranks.size))
    if drawn is None:
        with private_copy(loader) as (private, _):  # Even asking for the length may change it.
            return Pass(loader, None, allowed(limit, length_of(private)), max_rows)
    assert isinstance(loader, DataLoader)

    peers, rank, size = (peers, ranks.rank, ranks.size) if shared else ([drawn], 0, 1)
    rows, sampled = peers[0].rows, False
    if any(peer.rows != rows for peer in peers):
        rows = sorted(set().union(*(peer.rows for peer in peers)))
    if sample is not None:
        count = max(round(sample.share * len(rows)), sample.least * size // ranks.size)
        if sampled := count < min(len(rows), max_rows or len(rows)):
            max_rows = count
    batches = _deal(rows, peers, rank, size, max_rows, limit)
    return Pass(
        loader,
        batches,
        len(batches),
        batch_size=drawn.batch_size if drawn.batches is None else None,
        local_length=len(loader.dataset) if isinstance(loader.dataset, Sized) else None,
        shared=shared,
        sampled=sampled,
    )


def _subset(rows: Sequence[int], count: int) -> list[int]:
    """The same rows every time, for the warm start; not the first, which may be one class."""
    if len(rows) > _LARGEST_SHUFFLE:
        return sorted(random.Random(_SEED).sample(rows, count))
    generator = torch.Generator().manual_seed(_SEED)
    chosen = torch.randperm(len(rows), generator=generator, device="cpu")[:count]
    return [rows[position] for position in chosen.sort().values.tolist()]


def _deal(
    rows: Sequence[int],
    peers: list[Drawn],
    rank: int,
    size: int,
    max_rows: int | None,
    limit: int | float,
) -> list[list[int]]:
    """One rank's batches, out of the `rows` that all the ranks drew."""
    batch_size = peers[0].batch_size
    step = batch_size * size
    cap = (allowed(limit, math.ceil(len(rows) / step)) or 0) * step
    cap = cap if max_rows is None else min(cap, max_rows)
    limits.check_sizes(rows=min(cap, len(rows)) // size)
    rows = _subset(rows, cap) if cap < len(rows) else rows

    if peers[0].batches is None:
        mine = rows[len(rows) * rank // size : len(rows) * (rank + 1) // size]
        return [list(mine[start : start + batch_size]) for start in range(0, len(mine), batch_size)]
    unseen, batches = set(rows), []
    for batch in itertools.chain.from_iterable(peer.batches or [] for peer in peers):
        if fresh := [index for index in dict.fromkeys(batch) if index in unseen]:
            unseen.difference_update(fresh)
            batches.append(fresh)
    return batches[rank::size]
