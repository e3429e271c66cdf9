"""Base classes for both `pytorch_lightning` and `lightning.pytorch`.

The two packages' classes are alike but unrelated, and each Trainer accepts only its own.
"""

import contextlib
import inspect
import types
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl

from torchl01.lightning.internals import attached_trainer, comes_from_lightning

_other: Any = None
with contextlib.suppress(ImportError):  # It may also be a folder or script of the user's.
    import lightning.pytorch as _other  # type: ignore[no-redef]


class _OfTheTrainersPackage:
    """Resolves a stock method to that of the attached Trainer's package.

    A Trainer takes a hook for overridden unless it finds its own package's code there.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, module: Any, owner: type) -> Any:
        found = getattr(super(LightningModule, owner if module is None else module), self.name)
        if not _is_stock(getattr(found, "__func__", found)):
            return found
        # A base class of the user's that is from the other package comes after all of this one's.
        later = owner.__mro__[owner.__mro__.index(pl.LightningModule) :]
        theirs = next(each for each in later if issubclass(each, _other.LightningModule))
        method = getattr(theirs, self.name)
        trainer = None if module is None else attached_trainer(module)
        if _is_stock(method) and not isinstance(trainer, _other.Trainer):
            return found
        return method if module is None else types.MethodType(method, module)


def _is_stock(method: object) -> bool:
    return inspect.isfunction(method) and comes_from_lightning(method)


if TYPE_CHECKING or _other is None:
    Callback = pl.Callback
    LightningModule = pl.LightningModule
else:

    class Callback(pl.Callback, _other.Callback):
        """Passes the type checks of either Trainer and either LightningCLI."""

    class LightningModule(pl.LightningModule, _other.LightningModule):
        """Runs under either Trainer."""

    for _name in dir(pl.LightningModule):
        _found = (inspect.getattr_static(p.LightningModule, _name, None) for p in (pl, _other))
        if not _name.startswith("__") and all(map(_is_stock, _found)):
            setattr(LightningModule, _name, _OfTheTrainersPackage(_name))


def overrides(owner: object, hook: str) -> bool:
    """Whether a model or data module replaces Lightning's own version of a hook."""
    method = getattr(owner, hook, None)
    return method is not None and not _is_stock(getattr(method, "__func__", None))
