"""A fit in buffers, where no gradient optimiser reaches it, and its state dict."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchl01 import limits
from torchl01.heads import saved
from torchl01.solver import inputs
from torchl01.solver.result import Result, Status


class Stored(nn.Module):
    _kind: str
    bias: Tensor
    temperature: Tensor
    """0 until a fit chooses its own C, or `calibrate` is called."""
    _stamp: int | None = None
    """Of the weights that `result` describes."""
    _keeps_precision = False
    """Set while a Trainer, which casts a whole model to its precision, is refitting the head."""

    def __init__(self, in_features: int, num_classes: int, ignore_index: int) -> None:
        super().__init__()
        self.in_features = inputs.check_count(in_features, "in_features")
        self.num_classes = inputs.check_count(num_classes, "num_classes", least=2)
        limits.check_sizes(columns=self.in_features, classes=self.num_classes)
        self.ignore_index, self._header = ignore_index, saved.Header()
        self.result = None
        self.register_buffer("bias", torch.zeros(num_classes))
        self.register_buffer("temperature", torch.zeros(()))

    @property
    def is_fitted(self) -> bool:
        """Also true of a new head into whose buffers a fit was copied, as averaging tools do."""
        return self._header.fitted or any(not t.is_meta and bool(t.any()) for t in self._weights())

    @property
    def result(self) -> Result | None:
        """That of the last `fit`. It is not certified once the weights are cast or changed."""
        result = vars(self)["result"]
        certified = result is not None and result.status == Status.CERTIFIED
        if certified and self._stamp not in (None, self._stamp_now()):
            return replace(result, status=Status.EARLY_STOPPED)
        return result

    @result.setter
    def result(self, result: Result | None) -> None:
        vars(self)["result"] = result

    def _stamp_now(self) -> int:
        """A checksum of the weights, and of some values of the other buffers of a fit."""
        rest = (self.get_buffer(name).flatten() for name in self._resized())
        some = [each[:: len(each) // 1000 + 1] for each in rest]
        values = torch.cat([each.flatten() for each in (*self._weights(), *some)])
        return 0 if values.is_meta else zlib.crc32(values.cpu().double().numpy().tobytes())

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "result": self.result, "_stamp": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stamp = self._stamp_now()

    def _notes(self) -> tuple[saved.Header, Result | None, int | None]:
        """What goes with the buffers when a fit moves to another head."""
        return self._header, vars(self)["result"], self._stamp

    def _set_notes(self, notes: tuple[saved.Header, Result | None, int | None]) -> None:
        self._header, self.result, self._stamp = notes

    def _weights(self) -> tuple[Tensor, ...]:
        """The buffers that are 0 before a fit, and that tell one fit from another."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Stored":
        def unrounded(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.itemsize >= tensor.itemsize else tensor.to(moved.device)

        empty = self.bias.is_meta
        super()._apply(unrounded if self._keeps_precision else fn, recurse)
        for tensor in (*self._weights(), self.temperature) if empty else ():
            tensor.zero_()  # `to_empty` leaves what the memory held, which could pass for a fit.
        return self

    def _resized(self) -> list[str]:
        """The buffers whose shape a fit decides."""
        return []

    def _assign(self, tensors: dict[str, Tensor]) -> None:
        for name, value in tensors.items():
            owner, _, leaf = name.rpartition(".")
            setattr(self.get_submodule(owner), leaf, value)

    def get_extra_state(self) -> Tensor:
        return saved.encode(self._kind, self._header._replace(fitted=self.is_fitted))

    def set_extra_state(self, state: Tensor) -> None:
        self._header = saved.decode(state)

    def _shape_fault(self, state: dict[str, Tensor]) -> str | None:
        """Why these tensors do not fit this head, if they do not."""
        for name, buffer in self.named_buffers():
            if name not in self._resized() and state[name].shape != buffer.shape:
                return f"its {name} has shape {tuple(state[name].shape)}, not {tuple(buffer.shape)}"
        return None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {
            key[len(prefix) :]: value for key, value in state_dict.items() if key.startswith(prefix)
        }
        if own:
            names = [name for name, _ in self.named_buffers(recurse=False)]
            if fault := saved.fault(own, self._kind, names) or self._shape_fault(own):
                raise RuntimeError(
                    f"cannot load this state dict into {type(self).__name__}: {fault}"
                )
            with torch.inference_mode(False):  # Training may use them later.
                self._assign({n: self.bias.new_zeros(own[n].shape) for n in self._resized()})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        shape = f"in_features={self.in_features}, num_classes={self.num_classes}"
        return f"{shape}, fitted={self.is_fitted}"
