"""Which rows a refit reads: one epoch of the loader, read so that training does not notice.

Where rows have indices, the epoch's sampler only says which rows there are. Each is then read once,
in order, and on one rank. Any other loader is a stream, and is read as it comes.
"""

import dataclasses
import itertools
import math
import random
from collections.abc import Generator, Iterable, Sequence, Sized
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, Subset, default_collate

from torchl01.data import limits
from torchl01.data.ranks import Ranks
from torchl01.lightning.loaders.copying import private_copy, unstarted_twin
from torchl01.lightning.loaders.samplers import allowed_batches, epoch_indices, length_of

_SEED = 0x5DEECE66D
"""An unusual seed. With the seed that injected label noise, a sample would be the flipped rows."""
_LARGEST_SHUFFLE = 1 << 24
"""More indices are sampled without listing them all."""


class _Batches(list[list[int]]):
    """A batch sampler. Loaders that keep their workers ask for the length of its `sampler`."""

    @property
    def sampler(self) -> "_Batches":
        return self


class KeptWorkers:
    """A second loader for one that has `persistent_workers`, kept from pass to pass."""

    def __init__(self) -> None:
        self._original: Any = None
        self._twin: Any = None

    def twin_of(self, loader: Any) -> Any:
        if loader is not self._original:
            self._original, self._twin = loader, unstarted_twin(loader)
            vars(self._twin).update(persistent_workers=True, batch_sampler=_Batches())
        return self._twin

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Running workers can be neither copied nor pickled."""
        return KeptWorkers, ()


@dataclasses.dataclass(kw_only=True)
class LoaderPass:
    """This rank's part of a loader."""

    loader: Any
    batches: list[list[int]] | None
    """The data-set indices in each; None for a stream."""
    n_batches: int | None = None
    max_rows: int | None = None
    batch_size: int | None = None  # if any rows may share a batch
    local_length: int | None = None  # of a data set that no other rank has
    shared: bool = False  # whether the indices mean the same on every rank
    sampled: bool = False  # whether `share` left rows out
    restarted: bool = False  # whether a stream must first finish the epoch that it is in
    kept_workers: KeptWorkers | None = None

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.batches or []))

    @property
    def keeps_order(self) -> bool:
        """Whether only torch's own code is between the rows and the batch."""
        loader, dataset = self.loader, self.loader.dataset
        while type(dataset) is Subset:
            dataset = dataset.dataset
        stock = type(loader).__iter__ is DataLoader.__iter__
        stock &= not hasattr(dataset, "__getitems__")
        return stock and loader.collate_fn is default_collate

    def read(self) -> Generator[tuple[Any, Sequence[int] | None], None, None]:
        """Each batch with its indices. Workers start, and may fail, only once it is iterated."""
        loader, kept = self.loader, self.kept_workers
        if self.batches is None:
            with private_copy(loader) as (private, _):
                for _ in itertools.islice(private, self.n_batches) if self.restarted else ():
                    pass
                for batch in itertools.islice(private, self.n_batches):
                    yield batch, None
        elif kept is not None and type(loader) is DataLoader and loader.persistent_workers:
            twin = kept.twin_of(loader)  # Each worker has its own copy of the data set.
            twin.batch_sampler[:] = self.batches  # The workers hold on to this list.
            for indices, batch in zip(self.batches, twin, strict=False):
                yield batch, indices
        else:
            with private_copy(loader) as (private, _):
                # DataLoader forbids the assignment, and a subclass may have any constructor.
                vars(private)["batch_sampler"] = _Batches(self.batches)
                for indices, batch in zip(self.batches, private, strict=False):
                    yield batch, indices


def plan_pass(
    loader: Iterable[Any],
    ranks: Ranks,
    *,
    shard_across_ranks: bool,
    max_rows: int | None,
    limit_batches: int | float,
    share: float,
    min_rows: int,
    turn: int,
    shuffle: bool,
) -> LoaderPass:
    """Choose this rank's rows. Every rank must call this.

    `shard_across_ranks` says that all ranks hold the same data, even with no DistributedSampler.
    `limit_batches` is a number of batches a rank or a fraction of them, as a Trainer's limits are.
    `share` asks for a sample, of at least `min_rows`. Each `turn` takes the rows after the last
    turn's, in one random order. A stream is not sampled: its first rows may all be of one class.
    `shuffle` mixes the rows, or a batch sampler's batches, before they are dealt to the ranks.
    """
    with ranks.failing_together():
        drawn = epoch_indices(loader, limit_batches) if isinstance(loader, DataLoader) else None
    shared = ranks.size > 1 and drawn is not None and (shard_across_ranks or drawn.distributed)
    peers = [peer for peer in ranks.all_gather(drawn if shared else None) if peer is not None]
    if max_rows is not None and not shared:
        max_rows = len(range(ranks.rank, max_rows, ranks.size))
    if drawn is None:
        with private_copy(loader) as (private, _):  # Even asking for the length may change it.
            n_batches = allowed_batches(limit_batches, length_of(private))
        return LoaderPass(loader=loader, batches=None, n_batches=n_batches, max_rows=max_rows)
    assert isinstance(loader, DataLoader)

    peers, rank, size = (peers, ranks.rank, ranks.size) if shared else ([drawn], 0, 1)
    rows, batch_size = peers[0].rows, peers[0].batch_size
    if any(peer.rows != rows for peer in peers):
        rows = sorted(set().union(*(peer.rows for peer in peers)))

    count = max(round(share * len(rows)), min_rows * size // ranks.size)
    if sampled := count < min(len(rows), max_rows or len(rows)):
        max_rows = count
    step = batch_size * size
    cap = (allowed_batches(limit_batches, math.ceil(len(rows) / step)) or 0) * step
    cap = cap if max_rows is None else min(cap, max_rows)
    limits.check_sizes(rows=min(cap, len(rows)) // size)
    if cap < len(rows):
        rows = _subset(rows, cap, turn if sampled else 0)

    if peers[0].batches is None:
        rows = _shuffled(rows) if shuffle else rows
        mine = rows[len(rows) * rank // size : len(rows) * (rank + 1) // size]
        batches = list(BatchSampler(mine, batch_size, drop_last=False))
    else:
        batches = _each_once(rows, (batch for peer in peers for batch in peer.batches or []))
        batches = (_shuffled(batches) if shuffle else batches)[rank::size]
    return LoaderPass(
        loader=loader,
        batches=batches,
        n_batches=len(batches),
        batch_size=drawn.batch_size if drawn.batches is None else None,
        local_length=len(loader.dataset) if isinstance(loader.dataset, Sized) else None,
        shared=shared,
        sampled=sampled,
    )


def _subset(rows: Sequence[int], count: int, turn: int) -> list[int]:
    """Return a random subset that depends on the turn alone, which suits a warm start."""
    if len(rows) > _LARGEST_SHUFFLE:
        return sorted(random.Random(_SEED + turn).sample(rows, count))
    generator = torch.Generator().manual_seed(_SEED)
    order = torch.randperm(len(rows), generator=generator, device="cpu")
    chosen = order.roll(-turn * count)[:count]
    return [rows[position] for position in chosen.sort().values.tolist()]


def _shuffled(items: Sequence[Any]) -> list[Any]:
    return random.Random(_SEED).sample(items, len(items))


def _each_once(rows: Sequence[int], drawn: Iterable[list[int]]) -> list[list[int]]:
    """Return the drawn batches with only `rows` in them, and each of those once."""
    unseen, batches = set(rows), []
    for batch in drawn:
        if fresh := [index for index in dict.fromkeys(batch) if index in unseen]:
            unseen.difference_update(fresh)
            batches.append(fresh)
    return batches
