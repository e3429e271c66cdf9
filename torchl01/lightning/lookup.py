"""Find the head, the backbone and the data that a callback's arguments name."""

import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pytorch_lightning as pl

from torchl01.heads.base import SingleLabelHead
from torchl01.heads.multi_label import L01MultiLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning.internals import is_lightning_instance, new_training_loader
from torchl01.training.loss import L01Loss


def find_attribute(module: pl.LightningModule, path: str, argument: str) -> Any:
    """Follow a dotted path in the model, or raise and name the callback's `argument`."""
    try:
        return operator.attrgetter(path)(module)
    except AttributeError as error:
        raise AttributeError(
            f"{type(module).__name__} has no attribute {path!r}: "
            f"name the right one in L01RefitCallback({argument}=...)"
        ) from error


def find_head(module: pl.LightningModule, head: str | AnyHead) -> AnyHead:
    """Return the head itself or at its path, without torch.compile's wrapper."""
    found = find_attribute(module, head, "head") if isinstance(head, str) else head
    found = getattr(found, "_orig_mod", found)  # what torch.compile wrapped
    # A tuple, since torch 2.9 cannot compile a test for a union.
    if not isinstance(found, (SingleLabelHead, L01MultiLabelHead)):
        raise TypeError(f"head must be a torchl01 head, got a {type(found).__name__}")
    return found


def find_losses(module: pl.LightningModule, head: AnyHead) -> list[L01Loss]:
    """Those that train a backbone for `head`. `L01Classifier`'s is no submodule."""
    parts = [*module.modules(), getattr(module, "l01_loss", None)]
    return [part for part in parts if isinstance(part, L01Loss) and part.head is head]


def trains_by_loss(module: pl.LightningModule, head: AnyHead) -> bool:
    """Whether an `L01Loss` of `head` has anything to train."""
    trains = any(parameter.requires_grad and parameter.numel() for parameter in module.parameters())
    return trains and bool(find_losses(module, head))


def find_loader(trainer: pl.Trainer, loader: str | Iterable[Any] | None) -> Iterable[Any]:
    """The loader given, the one a named method returns, or else the training loader."""
    found: Any = loader
    if isinstance(loader, str):
        datamodule = trainer.datamodule  # type: ignore[attr-defined]
        owner = datamodule if hasattr(datamodule, loader) else trainer.lightning_module
        found = find_attribute(owner, loader, "loader")()
    elif loader is None:
        found = trainer.train_dataloader
        if found is None:  # the sanity check comes before Lightning asks for it
            found = new_training_loader(trainer)
        is_combined = is_lightning_instance(found, "CombinedLoader")
        if is_combined or isinstance(found, Mapping | list | tuple):
            raise TypeError(
                "training draws on several loaders: name the one to fit the head on in "
                "L01RefitCallback(loader=...)"
            )
    if isinstance(found, Iterator):
        raise TypeError(
            f"a {type(found).__name__} can be read only once: give "
            "L01RefitCallback(loader=...) a DataLoader or another iterable that can start again"
        )
    return found
