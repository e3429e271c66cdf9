"""Reading a plain map-style DataLoader: a second loader on the very same data set.

Nothing is copied. Whatever a data set changes as it is read, such as a random generator for its
augmentation or a counter, is saved beforehand and put back afterwards.
"""

import copy
import enum
import io
import operator
import types
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torchl01.lightning.both_packages import is_lightning_instance
from torchl01.lightning.loaders.shared_state import MAX_ENTRIES, SharedState

UNSTARTED = {
    "_iterator": None,
    "persistent_workers": False,
    "generator": None,
    "in_order": True,
    # torchdata's StatefulDataLoader would resume in mid-epoch.
    "next_iter_state": None,
    "_initial_iter_for_state_dict": False,
}
"""The attributes that make a copy of a DataLoader begin an epoch of its own, in order."""
CODE_TYPES = (type, types.FunctionType, types.ModuleType)
PROCESS_WIDE_MODULES = ("threading", "multiprocessing", "concurrent", "asyncio", "logging")
_IMMUTABLE = (str, bytes, int, float, type(None), PurePath, enum.Enum)


def unstarted_twin(loader: Any) -> Any:
    """Return a shallow copy of a loader, which shares its data set but not its workers."""
    twin = copy.copy(loader)
    if isinstance(twin, DataLoader):
        vars(twin).update(UNSTARTED)
    return twin


def save_plain_state(loader: Any) -> SharedState | None:
    """Save what reading a stock DataLoader's data set could change.

    Returns None if the loader is of another class, or if the data set holds something that cannot
    be put back, such as a running iterator.
    """
    if type(loader) is not DataLoader:
        return None
    saved, seen = SharedState(), set[int]()
    waiting = [loader.dataset, loader.collate_fn]
    while waiting:
        part = waiting.pop()
        if id(part) not in seen:
            seen.add(id(part))
            members = _save(part, saved)
            if members is None:
                return None
            waiting += members
    return saved


def _save(part: Any, saved: SharedState) -> Iterable[Any] | None:
    """Save one object, and return those that it holds; or None if it cannot be put back."""
    kind = type(part)
    if issubclass(kind, _IMMUTABLE) or saved.generator(part):
        return ()
    if is_lightning_instance(part, "Trainer", "LightningModule", "Callback"):
        return ()
    if issubclass(kind, Tensor | np.ndarray):
        saved.array(part)
        return ()
    is_model = issubclass(kind, nn.Module) and next(part.parameters(), None) is not None
    if is_model or issubclass(kind, (*CODE_TYPES, types.BuiltinMethodType)):
        saved.code(part)
        return ()
    if issubclass(kind, io.IOBase) or str(kind.__module__).startswith(PROCESS_WIDE_MODULES):
        saved.handle(part)
        return ()
    if issubclass(kind, list | tuple | dict | set | deque):
        return _save_container(part, saved)
    if issubclass(kind, types.MethodType):
        return part.__self__, part.__func__
    if issubclass(kind, partial):
        return part.func, part.args, part.keywords
    if (
        issubclass(kind, Iterator)
        or bool(vars(kind).get("__slots__"))
        or kind.__module__ == "queue"
    ):
        return None
    if not kind.__dictoffset__:
        return ()
    attributes = vars(part)
    saved.undo.append(partial(_refill, attributes, dict(attributes)))
    return kind, *attributes.values()


def _save_container(container: Any, saved: SharedState) -> Iterable[Any]:
    entries = list(container.values() if isinstance(container, dict) else container)
    if not isinstance(container, tuple):
        before = dict(container) if isinstance(container, dict) else entries
        saved.undo.append(partial(_refill, container, before))
    if len(entries) > MAX_ENTRIES and not isinstance(entries[0], Dataset):
        saved.entries(container)
        return ()
    return entries


def _refill(container: Any, before: Any) -> None:
    """Give a container its former entries in their order, if they have changed."""
    now = [*container, *container.values()] if isinstance(container, dict) else container
    then = [*before, *before.values()] if isinstance(before, dict) else before
    if len(now) == len(then) and all(map(operator.is_, now, then)):
        return
    container.clear()
    if isinstance(container, dict | set):
        container.update(before)
    else:
        container.extend(before)
