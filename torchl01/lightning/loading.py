"""A private pass over a loader's rows, in which each row comes once and on one rank."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from torchl01.lightning.compat import is_a
from torchl01.solver.ranks import Ranks

_SEED = 0x5DEECE66D
"""No user's. With the seed that chose some rows to mislabel, a sample would hold just those."""


@dataclasses.dataclass
class Pass:
    """This rank's batches, each with its data-set indices where those are known."""

    batches: Iterable[tuple[Any, Sequence[int] | None]]
    n_batches: int | None = None
    n_rows: int | None = None
    max_rows: int | None = None
    local_length: int | None = None  # of a data set that no other rank has
    shared: bool = False  # whether the indices mean the same on every rank
    sampled: bool = False  # whether a `Sample` left rows out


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
        drawn = _draw(loader, limit) if isinstance(loader, DataLoader) else None
    shared = ranks.size > 1 and drawn is not None and (split or drawn.distributed)
    peers = [peer for peer in ranks.share(drawn if shared else None) if peer is not None]
    if max_rows is not None and not shared:
        max_rows = len(range(ranks.rank, max_rows, ranks.size))
    if drawn is None:
        return _stream(loader, max_rows, limit)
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
        _indexed_batches(loader, batches),
        n_batches=len(batches),
        n_rows=sum(map(len, batches)),
        local_length=len(loader.dataset) if isinstance(loader.dataset, Sized) else None,
        shared=shared,
        sampled=sampled,
    )


@dataclasses.dataclass
class _Drawn:
    """The data-set indices that a loader can yield."""

    rows: Sequence[int]
    batch_size: int
    distributed: bool
    batches: list[list[int]] | None = None  # a custom batch sampler's, which may group by shape


def _draw(loader: DataLoader[Any], limit: int | float) -> _Drawn | None:
    """What the loader's sampler covers, or None if its rows have no indices."""
    batcher: Any = loader.batch_sampler
    if isinstance(loader.dataset, IterableDataset) or batcher is None:
        return None
    sampler: Any = getattr(batcher, "sampler", None)
    distributed = isinstance(sampler, DistributedSampler)
    if type(batcher) is not BatchSampler:
        endless = None if isinstance(batcher, Sized) else _count(limit, None)
        batches = [list(b) for b in itertools.islice(_spare(batcher, loader), endless)]
        rows = _integers(itertools.chain.from_iterable(batches))
        if rows is None:
            return None
        batches = [[int(index) for index in batch] for batch in batches]
        return _Drawn(rows, max(map(len, batches), default=1), distributed, batches)

    if is_a(sampler, "DistributedSamplerWrapper"):
        sampler = sampler.dataset._sampler
    if type(sampler) in (SequentialSampler, RandomSampler):
        return _Drawn(range(len(sampler.data_source)), batcher.batch_size, distributed)
    if type(sampler) is DistributedSampler:
        return _Drawn(range(len(sampler.dataset)), batcher.batch_size, distributed)  # type: ignore[arg-type]
    if type(sampler) is WeightedRandomSampler:
        rows = sampler.weights.nonzero().flatten().tolist()
    elif isinstance(sampler, Sized):
        rows = _integers(itertools.islice(_spare(sampler, loader), len(sampler)))
    else:
        rows = None
    return None if rows is None else _Drawn(rows, batcher.batch_size, distributed)


def _integers(keys: Iterable[Any]) -> list[int] | None:
    try:
        return sorted({key.__index__() for key in keys})
    except (AttributeError, TypeError):
        return None


def _deal(
    rows: Sequence[int],
    peers: list[_Drawn],
    rank: int,
    size: int,
    max_rows: int | None,
    limit: int | float,
) -> list[list[int]]:
    """One rank's batches, out of the `rows` that all the ranks drew."""
    batch_size = peers[0].batch_size
    step = batch_size * size
    cap = (_count(limit, math.ceil(len(rows) / step)) or 0) * step
    cap = cap if max_rows is None else min(cap, max_rows)
    if cap < len(rows):
        # The same rows every time, for the warm start; not the first, which may be one class.
        generator = torch.Generator().manual_seed(_SEED)
        chosen = torch.randperm(len(rows), generator=generator, device="cpu")[:cap]
        rows = [rows[position] for position in chosen.sort().values.tolist()]

    if peers[0].batches is None:
        mine = rows[len(rows) * rank // size : len(rows) * (rank + 1) // size]
        return [list(mine[start : start + batch_size]) for start in range(0, len(mine), batch_size)]
    unseen, batches = set(rows), []
    for batch in itertools.chain.from_iterable(peer.batches or [] for peer in peers):
        if fresh := [index for index in dict.fromkeys(batch) if index in unseen]:
            unseen.difference_update(fresh)
            batches.append(fresh)
    return batches[rank::size]


def _stream(loader: Iterable[Any], max_rows: int | None, limit: int | float) -> Pass:
    """A pass over batches as they come, for a loader whose rows have no indices."""
    try:
        length = len(loader)  # type: ignore[arg-type]
    except (TypeError, NotImplementedError):
        length = None
    count = None if isinstance(limit, float) and limit == 1 else _count(limit, length)
    batches = itertools.islice(_unindexed_batches(loader), count)
    return Pass(batches, n_batches=count or length, max_rows=max_rows)


def _count(limit: int | float, length: int | None) -> int | None:
    """How many of `length` batches a Trainer's limit allows."""
    if isinstance(limit, int):
        return limit
    return None if length is None else max(1, int(limit * length))


# These two are generators, so that workers start, and may fail, only once the pass does.
def _indexed_batches(
    loader: DataLoader[Any], batches: list[list[int]]
) -> Iterator[tuple[Any, Sequence[int]]]:
    yield from zip(_private_copy(loader, batch_sampler=batches), batches, strict=False)


def _unindexed_batches(loader: Iterable[Any]) -> Iterator[tuple[Any, None]]:
    if isinstance(loader, DataLoader):
        sampler, batcher = _spare((loader.sampler, loader.batch_sampler), loader)
        loader = _private_copy(loader, sampler=sampler, batch_sampler=batcher)
    for batch in loader:
        yield batch, None


def _spare(sampler: Any, loader: DataLoader[Any]) -> Any:
    """A copy of a sampler, so that drawing from it advances nothing that training uses."""
    return copy.deepcopy(sampler, {id(loader.dataset): loader.dataset})


def _private_copy(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """The same kind of loader, sharing neither live workers nor a random generator."""
    private = copy.copy(loader)
    # DataLoader forbids these assignments, and a subclass may have any constructor.
    vars(private).update(
        changes, _iterator=None, persistent_workers=False, generator=None, in_order=True
    )
    return private
