"""One callback for Lightning's two packages, whose classes are alike but unrelated."""

import importlib.util
from typing import TYPE_CHECKING

import pytorch_lightning as pl

if TYPE_CHECKING or importlib.util.find_spec("lightning") is None:
    Callback = pl.Callback
else:
    try:
        from lightning.pytorch import Callback as _OtherCallback
    except ImportError:  # a folder or script of the user's that is called "lightning"
        Callback = pl.Callback
    else:

        class Callback(pl.Callback, _OtherCallback):
            """Passes the type checks of either Trainer and either LightningCLI."""


def is_a(instance: object, class_name: str) -> bool:
    """`isinstance` for a Lightning class, whichever package it came from."""
    return any(
        cls.__name__ == class_name
        and cls.__module__.startswith(("pytorch_lightning.", "lightning_fabric.", "lightning."))
        for cls in type(instance).__mro__
    )
