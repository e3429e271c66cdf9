"""What a loader's copy shares with the original: each is put back after a pass, or warned of."""

import contextlib
import io
import random
import types
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.lightning.glimpse import some_values

_CURE = "give L01RefitCallback(loader=...) a loader of its own, on its own data set"


class Shared:
    def __init__(self) -> None:
        self.faults: set[str] = set()
        self.undo: list[Callable[[], Any]] = []

    def code(self, code: Any) -> Any:
        """A class or function. Random generators that it names are put back."""
        for value in _named_by(code):
            if issubclass(type(value), np.random.Generator):
                bits = value.bit_generator
                self.undo.append(partial(setattr, bits, "state", bits.state))
            elif issubclass(type(value), np.random.RandomState | torch.Generator):
                self.undo.append(partial(value.set_state, value.get_state()))
            elif type(value) is random.Random:
                self.undo.append(partial(value.setstate, value.getstate()))
        return code

    def array(self, array: Tensor | np.ndarray) -> Tensor | np.ndarray:
        def check() -> None:
            if _peek(array) != before:
                self.faults.add(f"an array of shape {tuple(array.shape)}, changed in place")

        before = _peek(array)
        self.undo.append(check)
        return array

    def handle(self, handle: Any) -> Any:
        """Something that cannot be copied: a file, a database, a running generator."""
        if isinstance(handle, io.IOBase):
            if handle.closed or not handle.readable():
                return handle
            with contextlib.suppress(OSError):
                place = handle.tell()
                self.undo.append(lambda: handle.closed or handle.seek(place))
                return handle
        return Borrowed(handle, self) if isinstance(handle, Iterator) else handle

    def put_back(self) -> None:
        for undo in self.undo:
            undo()
        if self.faults:
            warnings.warn(
                f"a refit shares with its loader {' and '.join(sorted(self.faults))}, so training "
                f"may see other batches than it would without the callback: {_CURE}",
                stacklevel=2,
            )


class Borrowed:
    """A live source of rows. Most copies make their own and never touch it."""

    def __init__(self, source: Any, shared: Shared) -> None:
        self._source, self._shared = source, shared

    def _used(self) -> Any:
        self._shared.faults.add(f"a running {type(self._source).__name__}")
        return self._source

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._used(), name)

    def __iter__(self) -> "Borrowed":
        return self

    def __next__(self) -> Any:
        try:
            return next(self._used())
        except StopIteration:
            if isinstance(self._source, io.IOBase):
                raise
            raise TypeError(
                f"the loader draws on a {type(self._source).__name__} that can be read only once, "
                f"which would leave nothing to train on: {_CURE}"
            ) from None

    def close(self) -> None:
        """It is the original's to close."""


def _peek(array: Tensor | np.ndarray) -> str | None:
    if isinstance(array, Tensor):
        return repr(some_values(array).tolist()) if array.layout == torch.strided else None
    if not array.flags.writeable or array.dtype == object:
        return None
    return repr(array.flat[:: max(array.size // 61, 1)].tolist())


def _named_by(code: Any) -> Iterator[Any]:
    """The attributes of a class, and what its methods or a function take from outside."""
    if isinstance(code, type):
        for value in (each for base in code.__mro__ for each in vars(base).values()):
            yield from _named_by(value) if isinstance(value, types.FunctionType) else [value]
    elif isinstance(code, types.FunctionType):
        bodies = [code.__code__]
        for body in bodies:
            bodies += [each for each in body.co_consts if isinstance(each, types.CodeType)]
            yield from map(code.__globals__.get, body.co_names)
        for cell in code.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is not yet bound.
                yield cell.cell_contents
