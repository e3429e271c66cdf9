"""Keep heads out of Lightning's weight averaging.

An average of fitted heads is not a fit to the averaged backbone, and a kernel head's buffers change
shape, so they cannot be averaged at all. Instead the averaged model has a head of its own, fitted
on its own backbone, which moves whole whenever Lightning swaps or copies the two models.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
from torch import nn

from torchl01.heads.averaging import heads_of, hiding_buffers
from torchl01.heads.buffers import FittedBuffers
from torchl01.heads.records import FitRecord
from torchl01.lightning.internals import is_lightning_instance, take_over_averaging


class Averager:
    """Takes over the three places where a WeightAveraging callback walks the model's buffers."""

    def __init__(self, callback: Any, module: pl.LightningModule) -> None:
        self.average, self._stock_swap, self._stock_copy = take_over_averaging(
            callback, swap=self._swap, copy=self._copy
        )
        for head, twin in self._head_pairs(module):
            twin.to(head.bias.dtype)  # it was copied before the Trainer set the precision
        self.average.update_parameters = self._update

    @property
    def updates(self) -> int:
        return int(self.average.n_averaged)

    @contextlib.contextmanager
    def swapped_in(self, module: pl.LightningModule) -> Iterator[None]:
        """Let `module` hold the averaged weights, and their heads, for the block."""
        self._swap(module)
        try:
            yield
        finally:
            self._swap(module)

    def _update(self, module: pl.LightningModule) -> None:
        with hiding_buffers(heads_of(module) + heads_of(self.average)):
            type(self.average).update_parameters(self.average, module)

    def _swap(self, module: pl.LightningModule) -> None:
        with hiding_buffers(heads_of(module) + heads_of(self.average)):
            self._stock_swap(module)
        for head, twin in self._head_pairs(module):
            state, record = copy.deepcopy(head.state_dict()), head.last_fit
            _load(head, twin.state_dict(), twin.last_fit)
            _load(twin, state, record)

    def _copy(self, module: pl.LightningModule) -> None:
        with hiding_buffers(heads_of(module) + heads_of(self.average)):
            self._stock_copy(module)
        for head, twin in self._head_pairs(module):
            _load(head, twin.state_dict(), twin.last_fit)

    def _head_pairs(self, module: nn.Module) -> Iterator[tuple[FittedBuffers, FittedBuffers]]:
        return zip(heads_of(module), heads_of(self.average), strict=True)


def follow_averaging(trainer: pl.Trainer, module: pl.LightningModule) -> Averager | None:
    """Adapt the Trainer's weight averaging, if it has any, and make its hooks run first."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    trainer.callbacks = sorted(  # type: ignore[attr-defined]
        callbacks,
        key=lambda c: not is_lightning_instance(c, "WeightAveraging", "StochasticWeightAveraging"),
    )
    return next(
        (Averager(c, module) for c in callbacks if is_lightning_instance(c, "WeightAveraging")),
        None,
    )


def _load(head: FittedBuffers, state: dict[str, Any], record: FitRecord | None) -> None:
    head.load_state_dict(state)
    head.last_fit = record
