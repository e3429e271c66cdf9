"""A copy of a loader that can be read without moving anything that training uses.

State is copied, as for a new worker process: positions, counters, generators, orders. Data is
shared: large arrays, the entries of long lists, and handles that cannot be copied.
"""

import contextlib
import copy
import io
import pickle
import queue
import types
import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

from torchl01.lightning.compat import is_a
from torchl01.lightning.shared import Borrowed, Shared

_ARRAY_BYTES, _MOST_ENTRIES = 32 << 20, 100
"""Arrays beyond the first in all, and the entries of a longer container, count as data."""
_CODE = (type, types.FunctionType, types.ModuleType)
_PROCESS_WIDE = ("threading", "multiprocessing", "concurrent", "asyncio", "logging")
_UNSTARTED = {
    "_iterator": None,
    "persistent_workers": False,
    "generator": None,
    "in_order": True,
    # torchdata's StatefulDataLoader would resume in mid-epoch.
    "next_iter_state": None,
    "_initial_iter_for_state_dict": False,
}
_WALK = object()


class _Restart:
    """Stands for the live workers that a loader keeps between epochs, and starts the copy's own."""

    loader: Any = None
    batches: Any = None

    def __iter__(self) -> "_Restart":
        return self

    def __next__(self) -> Any:
        if self.batches is None:
            self.batches = DataLoader.__iter__(self.loader)
        return next(self.batches)


def _set_attributes(part: Any, state: dict[str, Any]) -> None:
    vars(part).update(state)


class _Copier(pickle.Pickler):
    """Pickling honours `__getstate__`, and with persistent ids it can leave any object as it is."""

    def __init__(self, shared: Shared) -> None:
        self.file, self.shared, self.room = io.BytesIO(), shared, _ARRAY_BYTES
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
        kind = type(part)
        if issubclass(kind, Tensor | np.ndarray):
            return self._array(part)
        if issubclass(kind, list | tuple | dict | set | deque) and len(part) > _MOST_ENTRIES:
            return _WALK if isinstance(next(iter(part)), Dataset) else copy.copy(part)
        if issubclass(kind, _CODE):
            return self.shared.code(part)
        if issubclass(kind, queue.Queue):
            return Borrowed(part, self.shared)
        model = issubclass(kind, nn.Module) and next(part.parameters(), None) is not None
        everyones = kind in (bytes, object) or str(kind.__module__).startswith(_PROCESS_WIDE)
        if model or everyones or is_a(part, "Trainer", "LightningModule", "Callback"):
            return part
        return _WALK

    def _array(self, array: Any) -> Any:
        size = array.numel() * array.element_size() if isinstance(array, Tensor) else array.nbytes
        if size > self.room or type(array) not in (Tensor, np.ndarray):
            return self.shared.array(array)
        self.room -= size
        return array.detach().clone() if isinstance(array, Tensor) else array.copy("K")

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, types.MethodType):
            return types.MethodType, (part.__func__, part.__self__)
        if isinstance(part, DataLoader):
            state = vars(part) | _UNSTARTED
            live = {k: _Restart() for k, v in state.items() if isinstance(v, _BaseDataLoaderIter)}
            return object.__new__, (type(part),), state | live, None, None, _set_attributes
        try:
            recipe = part.__reduce_ex__(5)
        except Exception:
            recipe = None
        if not isinstance(recipe, tuple):
            key = object()
            self.stand_ins[id(key)] = key, self.shared.handle(part)
            return _itself, (key,)
        recipe = (*recipe, None, None, None, None)[:6]
        # Asking a new object for __setstate__ would recurse in a wrapper's __getattr__.
        plain = isinstance(recipe[2], dict) and not hasattr(type(part), "__setstate__")
        return (*recipe[:5], recipe[5] or _set_attributes) if plain else recipe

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


def _disarm(part: Any) -> None:
    """A copy's `__del__` would close the handles that it shares with the original."""
    with contextlib.suppress(TypeError):
        kind = type(part)
        mute = type(kind.__name__, (kind,), {"__del__": lambda self: None, "__slots__": ()})
        object.__setattr__(part, "__class__", mute)


def _shallow(loader: Any) -> Any:
    private = copy.copy(loader)
    if isinstance(private, DataLoader):
        vars(private).update(_UNSTARTED)
    return private


@contextlib.contextmanager
def private_copy(loader: Any) -> Iterator[tuple[Any, list[Any]]]:
    """The copy and the new objects in it. It warns afterwards if something shared has moved."""
    shared = Shared()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Of pickling itertools' objects.
            private, parts = _Copier(shared).copied(loader)
    except Exception as error:
        private, parts = _shallow(loader), []
        shared.faults.add(f"its state, which cannot be copied ({error!r})")
    owners = [part for part in parts if issubclass(type(part), DataLoader)]
    restarts = [(v, o) for o in owners for v in vars(o).values() if isinstance(v, _Restart)]
    for restart, owner in restarts:
        restart.loader = owner
    try:
        yield private, parts
    finally:
        for restart, _ in restarts:
            restart.batches = None  # Its workers end now.
        for owner in owners:
            owner._iterator = None
        for part in parts:
            if isinstance(getattr(type(part), "__del__", None), types.FunctionType):
                _disarm(part)
        shared.put_back()
