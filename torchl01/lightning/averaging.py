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
import torch
from torch import nn

from torchl01.heads.base import Head
from torchl01.lightning.compat import is_a
from torchl01.solver.result import Result


class Averager:
    """Takes over the three places where a WeightAveraging callback walks the model's buffers."""

    def __init__(self, callback: Any, module: pl.LightningModule) -> None:
        self.callback, self.average = callback, callback._average_model
        for head, twin in self._head_pairs(module):
            twin.to(head.bias.dtype)  # it was copied before the Trainer set the precision
        self.average.update_parameters = self._update
        callback._swap_models = self._swap
        callback._copy_average_to_current = self._copy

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
        with _heads_hidden(module, self.average):
            type(self.average).update_parameters(self.average, module)

    def _swap(self, module: pl.LightningModule) -> None:
        with _heads_hidden(module, self.average):
            type(self.callback)._swap_models(self.callback, module)
        for head, twin in self._head_pairs(module):
            state, result = copy.deepcopy(head.state_dict()), head.result
            _load(head, twin.state_dict(), twin.result)
            _load(twin, state, result)

    def _copy(self, module: pl.LightningModule) -> None:
        with _heads_hidden(module, self.average):
            type(self.callback)._copy_average_to_current(self.callback, module)
        for head, twin in self._head_pairs(module):
            _load(head, twin.state_dict(), twin.result)

    def _head_pairs(self, module: nn.Module) -> Iterator[tuple[Head, Head]]:
        return zip(_heads(module), _heads(self.average), strict=True)


def follow_averaging(trainer: pl.Trainer, module: pl.LightningModule) -> Averager | None:
    """Adapt the Trainer's weight averaging, if it has any, and make its hooks run first."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    trainer.callbacks = sorted(  # type: ignore[attr-defined]
        callbacks,
        key=lambda c: not (is_a(c, "WeightAveraging") or is_a(c, "StochasticWeightAveraging")),
    )
    return next((Averager(c, module) for c in callbacks if is_a(c, "WeightAveraging")), None)


def _heads(module: nn.Module) -> list[Head]:
    return [submodule for submodule in module.modules() if isinstance(submodule, Head)]


def _load(head: Head, state: dict[str, Any], result: Result | None) -> None:
    with torch.inference_mode(False):  # a kernel head makes new buffers, which training will use
        head.load_state_dict(state)
    head.result = result


@contextlib.contextmanager
def _heads_hidden(*models: nn.Module) -> Iterator[None]:
    parts = [part for model in models for head in _heads(model) for part in head.modules()]
    buffers = [part._buffers for part in parts]
    for part in parts:
        part._buffers = {}
    try:
        yield
    finally:
        for part, own in zip(parts, buffers, strict=True):
            part._buffers = own
