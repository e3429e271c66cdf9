"""Contexts in which a pass over the data leaves no trace on the training run."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm


@contextlib.contextmanager
def private_rng(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Give the block its own torch, NumPy and Python random streams, seeded if asked."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        try:
            if seed is not None:
                random.seed(seed)
                np.random.seed(seed % 2**32)
                torch.default_generator.manual_seed(seed)
                if devices:
                    torch.get_device_module(device).manual_seed(seed)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


@contextlib.contextmanager
def evaluating(trainer: pl.Trainer, module: pl.LightningModule) -> Iterator[None]:
    """Run the block as a validation step runs, then give each submodule its own mode back."""
    modes = [(submodule, submodule.training) for submodule in module.modules()]
    was_training, stage = module.training, trainer.state.stage
    module.eval()
    trainer.validating = True  # batch hooks read this to decide whether to augment
    try:
        # Not inference mode, which would spoil for training any tensor that a backbone caches.
        with torch.no_grad():
            yield
    finally:
        trainer.state.stage = stage
        module.train(was_training)  # an override may have more to undo than a flag
        for submodule, mode in modes:
            submodule.training = mode


@contextlib.contextmanager
def borrowed_statistics(module: nn.Module) -> Iterator[None]:
    """Let BatchNorm layers that are about to train, and have seen no data, use this pass's.

    With their initial statistics the features are unlike any that training will produce, and a
    first epoch under a head fitted on those does lasting harm. The layers' own are put back.
    """

    def lend(layer: Any, inputs: tuple[torch.Tensor, ...]) -> None:
        count = inputs[0].numel() // inputs[0].shape[1]
        seen[layer] += count
        if count > 1:
            own = layer.running_mean, layer.running_var
            mean, variance = (each.to(torch.float32, copy=True) for each in own)
            # Called for its update of the statistics, which is far faster than `var_mean`.
            nn.functional.batch_norm(
                inputs[0].float(), mean, variance, training=True, momentum=count / seen[layer]
            )
            layer.running_mean, layer.running_var = mean.to(own[0]), variance.to(own[1])

    seen = {layer: 0 for layer in module.modules() if _is_unused_batch_norm(layer)}
    with contextlib.ExitStack() as stack:
        for layer in seen:
            for name in "running_mean", "running_var":
                stack.callback(setattr, layer, name, getattr(layer, name))
            stack.enter_context(layer.register_forward_pre_hook(lend))
        yield


def _is_unused_batch_norm(layer: nn.Module) -> bool:
    if not isinstance(layer, _BatchNorm) or layer.running_var is None or not layer.training:
        return False
    trained = all(parameter.requires_grad for parameter in layer.parameters())
    return trained and not layer.num_batches_tracked and bool((layer.running_var == 1).all())
