"""What a refit's pass shares with training's loader. Each is put back afterwards, or warned of."""

import contextlib
import io
import itertools
import math
import mmap
import random
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.sharedctypes import Synchronized
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_ENTRIES = 100
"""The entries of a longer container count as data, and are not looked into."""
_CODE_DEPTH = 3
"""How many calls deep to look for random generators."""
_LIBRARIES = {"torch", "numpy", "pytorch_lightning", "lightning", *sys.stdlib_module_names}
_ADVICE = "give L01RefitCallback(loader=...) a loader of its own, on its own data set"


class SharedState:
    """Notes how to undo a pass's changes to each thing that it is shown.

    It saves small arrays up to `array_bytes` in all, and only watches the others.
    """

    def __init__(self, array_bytes: int = 32 << 20) -> None:
        self.faults: set[str] = set()
        self.undo: list[Callable[[], Any]] = []
        self.room, self.seen = array_bytes, set[int]()

    def _watch(self, what: str, peek: Callable[[], Any]) -> None:
        def check() -> None:
            if peek() != before:
                self.faults.add(what)

        before = peek()
        self.undo.append(check)

    def code(self, code: Any, depth: int = _CODE_DEPTH) -> Any:
        """Save the random generators that a class, function or model refers to, and return it."""
        if id(code) in self.seen:
            return code
        self.seen.add(id(code))
        for value in _named_by(code):
            if not self.generator(value) and depth and callable(value):
                self.code(value, depth - 1)
        return code

    def generator(self, value: Any) -> bool:
        """Save the state of a random generator. Returns whether `value` is one."""
        if issubclass(type(value), np.random.Generator):
            bits = value.bit_generator
            self.undo.append(partial(setattr, bits, "state", bits.state))
        elif issubclass(type(value), np.random.RandomState | torch.Generator):
            self.undo.append(partial(value.set_state, value.get_state()))
        elif type(value) is random.Random:
            self.undo.append(partial(value.setstate, value.getstate()))
        else:
            return False
        return True

    def array(self, array: Any) -> Any:
        """Save a small array or watch a large one, and return it. A copy would lose its views."""
        if isinstance(array, Tensor):
            if array.layout != torch.strided or array.requires_grad:
                return array
        elif not array.flags.writeable:
            return array
        if array.nbytes > self.room or _others_may_write(array):
            self._watch(
                f"an array of shape {tuple(array.shape)}, changed in place", lambda: _peek(array)
            )
        else:
            self.room -= array.nbytes
            before = array.clone() if isinstance(array, Tensor) else array.copy()
            self.undo.append(partial(_restore, array, before))
        return array

    def entries(self, container: Any) -> Any:
        """Watch some entries of a long container for counters, and return it."""
        values = container.values() if isinstance(container, dict) else container
        some = list(itertools.islice(values, 0, None, len(container) // 16 + 1))
        records = [each if type(each) is dict else getattr(each, "__dict__", {}) for each in some]
        counters = [(each, key) for each in records for key in each if type(each[key]) is int]
        self._watch("records that it changes", lambda: [each.get(key) for each, key in counters])
        return container

    def handle(self, handle: Any) -> Any:
        """Save a file's position, or wrap a running iterator so that its use is noticed."""
        if issubclass(type(handle), Synchronized):
            self._watch("a multiprocessing.Value that it changes", lambda: handle.value)
        if issubclass(type(handle), io.IOBase | mmap.mmap):
            if handle.closed or (isinstance(handle, io.IOBase) and not handle.readable()):
                return handle
            with contextlib.suppress(OSError):
                place = handle.tell()
                self.undo.append(lambda: handle.closed or handle.seek(place))
                return handle
        return Borrowed(handle, self) if isinstance(handle, Iterator) else handle

    def put_back(self) -> None:
        """Undo the changes, and warn of those that cannot be undone."""
        for undo in self.undo:
            undo()
        if self.faults:
            warnings.warn(
                f"a refit shares with its loader {' and '.join(sorted(self.faults))}, so training "
                f"may see other batches than it would without the callback: {_ADVICE}",
                stacklevel=2,
            )


class Borrowed:
    """Stands for a live source of rows, and notes if a copy of the loader draws on it."""

    def __init__(self, source: Any, shared: SharedState) -> None:
        self._source, self._shared = source, shared

    def _used(self) -> Any:
        self._shared.faults.add(f"a running {type(self._source).__name__}")
        return self._source

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._used(), name)

    def __iter__(self) -> Iterator[Any]:
        return self if isinstance(self._source, Iterator) else iter(self._used())

    def __len__(self) -> int:
        return len(self._source)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Any:
        return self._used()[key]

    def __next__(self) -> Any:
        try:
            return next(self._used())
        except StopIteration:
            if not isinstance(self._source, types.GeneratorType):  # It may be rewound.
                raise
            raise TypeError(
                f"the loader draws on a {type(self._source).__name__} that can be read only once, "
                f"which would leave nothing to train on: {_ADVICE}"
            ) from None

    def close(self) -> None:
        """It is the original's to close."""


def _peek(array: Tensor | np.ndarray) -> str | bytes:
    """Return some 60 of an array's values, spread over it."""
    step = max(math.prod(array.shape) // 61, 1)
    if isinstance(array, Tensor):
        places = torch.arange(0, array.numel(), step, device=array.device)
        if array.is_contiguous():
            values = array.view(-1)[places]
        else:  # MPS has no `take`.
            values = array[torch.unravel_index(places, array.shape)]
        return repr(values.tolist())
    return array.flat[::step].tobytes()


def _others_may_write(array: Any) -> bool:
    """Whether it is in shared memory or a file, where putting it back could undo a worker."""
    while isinstance(array, np.ndarray) and array.base is not None:
        array = array.base
    if isinstance(array, Tensor):
        return array.device.type == "cpu" and array.is_shared()
    return not isinstance(array, np.ndarray)


def _restore(array: Any, before: Any) -> None:
    if isinstance(array, np.ndarray):
        if array.tobytes() != before.tobytes():
            array[...] = before
    elif not (array.equal(before) or array.allclose(before, 0, 0, equal_nan=True)):
        with torch.inference_mode(array.is_inference()), contextlib.suppress(RuntimeError):
            array.copy_(before)  # An expanded tensor refuses, and is put back through its base.


def _named_by(code: Any) -> Iterator[Any]:
    """What a function takes from outside, or the attributes of a class or a callable object."""
    if isinstance(code, types.FunctionType):
        yield from (*(code.__defaults__ or ()), *(code.__kwdefaults__ or {}).values())
        for cell in code.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is not yet bound.
                yield cell.cell_contents
        bodies = [] if _is_library_code(code) else [code.__code__]
        for body in bodies:
            bodies += [each for each in body.co_consts if isinstance(each, types.CodeType)]
            yield from map(code.__globals__.get, body.co_names)
    elif isinstance(code, type):
        for base in code.__mro__:
            yield from () if _is_library_code(base) else vars(base).values()
    elif isinstance(code, types.MethodType | types.BuiltinMethodType):
        yield code.__self__
    elif not isinstance(code, types.ModuleType):
        for part in code.modules() if isinstance(code, torch.nn.Module) else [code]:
            yield from (type(part), *getattr(part, "__dict__", {}).values())


def _is_library_code(code: Any) -> bool:
    return str(code.__module__).partition(".")[0] in _LIBRARIES
