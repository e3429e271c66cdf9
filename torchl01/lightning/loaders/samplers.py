"""The data-set indices that one epoch of a loader covers."""

import dataclasses
import itertools
import operator
from collections.abc import Sequence
from typing import Any

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from torchl01.lightning.internals import users_sampler
from torchl01.lightning.loaders.copying import private_copy

_MAX_EPOCHS_DRAWN = 10
"""A sampler that has drawn the data set's length so many times has shown all its rows."""


@dataclasses.dataclass
class EpochIndices:
    """The distinct indices of an epoch, and how they are batched."""

    rows: Sequence[int]
    batch_size: int
    distributed: bool
    batches: list[list[int]] | None = None  # a custom batch sampler's, which may group by shape


def length_of(sized: Any) -> int | None:
    """Return `len(sized)`, or None if it has none."""
    try:
        return len(sized)
    except (TypeError, NotImplementedError, OverflowError):
        return None


def allowed_batches(limit: int | float, length: int | None) -> int | None:
    """How many of `length` batches a Trainer's limit allows."""
    if isinstance(limit, int):
        return limit if length is None else min(limit, length)
    return None if length is None else min(max(1, int(limit * length)), length)


def epoch_indices(loader: DataLoader[Any], limit: int | float) -> EpochIndices | None:
    """Return the indices that an epoch draws, or None if the loader's rows have none."""
    batcher: Any = loader.batch_sampler
    if isinstance(loader.dataset, IterableDataset) or batcher is None:
        return None
    rows = _rows_of_stock_sampler(batcher.sampler) if type(batcher) is BatchSampler else None
    if rows is not None:
        distributed = isinstance(batcher.sampler, DistributedSampler)
        return EpochIndices(rows, batcher.batch_size, distributed)
    with private_copy(loader) as (private, parts):
        return _by_drawing(private, parts, limit)


def _rows_of_stock_sampler(sampler: Any) -> Sequence[int] | None:
    """Return all rows that one of torch's own samplers can draw, or None for another sampler."""
    sampler = users_sampler(sampler)
    if type(sampler) in (SequentialSampler, RandomSampler):
        return range(len(sampler.data_source))
    if type(sampler) is DistributedSampler:
        return range(len(sampler.dataset))  # type: ignore[arg-type]
    if type(sampler) is WeightedRandomSampler:
        return sampler.weights.nonzero().flatten().tolist()
    return None


def _by_drawing(loader: Any, parts: list[Any], limit: int | float) -> EpochIndices | None:
    """Draw from a copy of the loader until its epoch ends, or can show no further rows."""
    for part in parts:
        if isinstance(part, BatchSampler):
            part.drop_last = False
            part.sampler = users_sampler(part.sampler)  # A wrapper's shards may overlap.
    batcher, size, epoch = loader.batch_sampler, length_of(loader.dataset), length_of(loader)
    if size is None and epoch is None and (epoch := allowed_batches(limit, None)) is None:
        return None
    batches, seen, draws = [], set[int](), 0
    for batch in itertools.islice(batcher, epoch):
        try:
            batches.append([operator.index(key) for key in batch])
        except TypeError:
            return None
        seen.update(batches[-1])
        draws += len(batches[-1]) or 1
        if size is not None and (len(seen) >= size or draws >= _MAX_EPOCHS_DRAWN * size):
            break
    samplers = [*parts, getattr(batcher, "sampler", None)]
    distributed = any(isinstance(part, DistributedSampler) for part in samplers)
    if type(batcher) is BatchSampler:
        return EpochIndices(sorted(seen), batcher.batch_size, distributed)
    return EpochIndices(sorted(seen), max(map(len, batches), default=1), distributed, batches)
