"""A deep copy of a loader, whose reading leaves no trace on the user's own.

State is copied: positions, counters, generators, orders. Data is shared: arrays, the entries of
long lists, and handles that cannot be copied. `shared_state.py` looks after those.
"""

import contextlib
import copy
import inspect
import io
import pickle
import queue
import threading
import types
import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

from torchl01.lightning.internals import is_lightning_instance
from torchl01.lightning.loaders.shared_state import MAX_ENTRIES, Borrowed, SharedState

_UNSTARTED = {
    "_iterator": None,
    "persistent_workers": False,
    "generator": None,
    "in_order": True,
    # torchdata's StatefulDataLoader would resume in mid-epoch.
    "next_iter_state": None,
    "_initial_iter_for_state_dict": False,
}
"""The attributes that make a copy of a DataLoader begin an epoch of its own, in order."""
_CODE_TYPES = (type, types.FunctionType, types.ModuleType)
_PROCESS_WIDE_MODULES = ("threading", "multiprocessing", "concurrent", "asyncio", "logging")
_WALK = object()
"""Says that an object has no stand-in, and is to be copied part by part."""
_IMMUTABLE_TYPE = 1 << 8
"""The flag of a type that is written in C."""


def unstarted_twin(loader: Any) -> Any:
    """Return a shallow copy of a loader, which shares its data set but not its workers."""
    twin = copy.copy(loader)
    if isinstance(twin, DataLoader):
        vars(twin).update(_UNSTARTED)
    return twin


class _Restart:
    """Stands for the live workers that a loader keeps between epochs, and starts the copy's own."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.loader = loader  # It is copied with this object, and so becomes the copy.
        self.batches: Any = None

    def __iter__(self) -> "_Restart":
        return self

    def __next__(self) -> Any:
        if self.batches is None:
            self.batches = DataLoader.__iter__(self.loader)
        return next(self.batches)


def _is_pure_python(kind: type) -> bool:
    """Whether all of an instance's state is in its attributes."""
    if kind.__reduce_ex__ is not object.__reduce_ex__ or kind.__reduce__ is not object.__reduce__:
        return False
    in_python = all(
        not base.__flags__ & _IMMUTABLE_TYPE and not inspect.isbuiltin(vars(base).get("__new__"))
        for base in kind.__mro__[:-1]
    )
    return in_python and not issubclass(kind, _BaseDataLoaderIter)


def _slots(kind: type) -> dict[str, Any]:
    members = (each for base in kind.__mro__ for each in vars(base).items())
    return {name: slot for name, slot in members if inspect.ismemberdescriptor(slot)}


def _attributes(part: Any) -> dict[str, Any]:
    state = dict(vars(part)) if type(part).__dictoffset__ else {}
    for name, slot in _slots(type(part)).items():
        with contextlib.suppress(AttributeError):
            state[name] = slot.__get__(part)
    return state


def _set_attributes(part: Any, state: dict[str, Any]) -> None:
    for name, slot in _slots(type(part)).items():
        if name in state:
            slot.__set__(part, state.pop(name))
    if state:
        vars(part).update(state)


def _is_fed_by_a_thread(part: Any) -> bool:
    if isinstance(part, DataLoader) or not _is_pure_python(type(part)):
        return False
    values = _attributes(part).values()
    return any(issubclass(type(each), threading.Thread) and each.is_alive() for each in values)


class _Copier(pickle.Pickler):
    """Copies by pickling, which unlike `copy.deepcopy` can leave any chosen object as it is."""

    def __init__(self, shared: SharedState) -> None:
        self.file, self.shared = io.BytesIO(), shared
        self.buffers: list[Any] = []
        self.stand_ins: dict[int, tuple[Any, Any]] = {}
        super().__init__(self.file, protocol=5, buffer_callback=self.buffers.append)

    def persistent_id(self, part: Any) -> int | None:
        if id(part) not in self.stand_ins:
            if type(part) in (int, float, str) or (stand_in := self._stand_in(part)) is _WALK:
                return None
            self.stand_ins[id(part)] = part, stand_in
        return id(part)

    def _stand_in(self, part: Any) -> Any:
        """Return what the copy holds in the place of `part`, or `_WALK` to copy it."""
        kind = type(part)
        if issubclass(kind, Tensor | np.ndarray):
            return self.shared.array(part)
        if issubclass(kind, list | tuple | dict | set | deque) and len(part) > MAX_ENTRIES:
            if isinstance(next(iter(part)), Dataset):
                return _WALK
            return copy.copy(self.shared.entries(part))
        if issubclass(kind, queue.Queue) or _is_fed_by_a_thread(part):
            return Borrowed(part, self.shared)
        if kind in (bytes, object) or is_lightning_instance(
            part, "Trainer", "LightningModule", "Callback"
        ):
            return part
        if issubclass(kind, threading.Thread) or str(kind.__module__).startswith(
            _PROCESS_WIDE_MODULES
        ):
            return self.shared.handle(part)
        model = issubclass(kind, nn.Module) and next(part.parameters(), None) is not None
        return self.shared.code(part) if model or issubclass(kind, _CODE_TYPES) else _WALK

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, types.MethodType):
            return types.MethodType, (part.__func__, part.__self__)
        if _is_pure_python(type(part)):  # Its __getstate__ may drop what only a file cannot hold.
            state = _attributes(part)
            if isinstance(part, DataLoader):
                state |= _UNSTARTED
                live = [name for name in state if isinstance(state[name], _BaseDataLoaderIter)]
                state |= {name: _Restart(part) for name in live}
            return object.__new__, (type(part),), state, None, None, _set_attributes
        with contextlib.suppress(Exception):
            if isinstance(recipe := part.__reduce_ex__(5), tuple):
                return recipe
        key = object()
        self.stand_ins[id(key)] = key, self.shared.handle(part)
        return _itself, (key,)

    def copied(self, loader: Any) -> tuple[Any, list[Any]]:
        """The copy, and every new object in it."""
        stand_ins = self.stand_ins

        class Reader(pickle.Unpickler):
            def persistent_load(self, key: int) -> Any:
                return stand_ins[key][1]

        self.dump(loader)
        self.file.seek(0)
        reader = Reader(self.file, buffers=self.buffers)
        private, old = reader.load(), {id(pair[0]) for pair in stand_ins.values()}
        old |= {id(pair[1]) for pair in stand_ins.values()}
        return private, [part for part in reader.memo.copy().values() if id(part) not in old]


def _itself(part: Any) -> Any:
    return part


def _disable_finaliser(part: Any) -> None:
    """A copy's `__del__` would close the handles that it shares with the original.

    So it ends as an instance of the first class without one that has its layout.
    """
    kind = type(part)
    bases = [(), *((base,) for base in reversed(kind.__mro__[:-1]))]
    for base in bases:
        with contextlib.suppress(Exception):
            harmless = type(kind.__name__ + "Copy", base, {"__del__": lambda self: None})
            object.__setattr__(part, "__class__", harmless)
            return


@contextlib.contextmanager
def private_copy(loader: Any, shared: SharedState | None = None) -> Iterator[tuple[Any, list[Any]]]:
    """Yield the copy and the new objects in it. Afterwards, warn if something shared has moved."""
    shared = shared or SharedState()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Of pickling itertools' objects.
            private, parts = _Copier(shared).copied(loader)
    except Exception as error:
        private, parts = unstarted_twin(loader), []
        shared.faults.add(f"its state, which cannot be copied ({error!r})")
    try:
        yield private, parts
    finally:
        for part in parts:
            if type(part) is _Restart:
                part.batches = None  # Its workers end now.
            if issubclass(type(part), DataLoader):
                part._iterator = None
            if isinstance(getattr(type(part), "__del__", None), types.FunctionType):
                _disable_finaliser(part)
        shared.put_back()
