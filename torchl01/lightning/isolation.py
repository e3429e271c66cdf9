"""Contexts in which a pass over the data leaves no trace on the training run."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import pytorch_lightning as pl
import torch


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
