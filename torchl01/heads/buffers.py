"""A fit is kept in buffers, which no gradient optimiser reaches, and saved in the state dict."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchl01 import compat
from torchl01.data import limits
from torchl01.data.checks import check_count
from torchl01.data.fingerprint import Fingerprint
from torchl01.data.moving import moved_to
from torchl01.heads import state_format
from torchl01.heads.training_run import TrainingRun


class FittedBuffers(nn.Module):
    """The storage of a head: its buffers, and the record of the fit that they hold."""

    _kind: str
    """One of `state_format.KINDS`."""
    bias: Tensor
    temperature: Tensor
    """0 until a fit chooses its own C, or `calibrate` is called."""
    keeps_precision = False
    """Whether to ignore casts to a narrower dtype, as a Trainer makes of a whole model."""
    training_run: TrainingRun | None = None
    """Set by an `L01Loss` of this head. It is saved and copied with that loss, not the head."""
    warned_of_misuse = False

    def __init__(self, in_features: int, num_classes: int, ignore_index: int = -100) -> None:
        super().__init__()
        self.in_features = check_count(in_features, "in_features")
        self.num_classes = num_classes
        limits.check_sizes(columns=self.in_features, classes=self.num_classes)
        self.ignore_index = ignore_index
        self.label_format = state_format.LabelFormat()
        self.last_fit: Any = None
        """The record of the last `fit`. It is pickled, but is not in the state dict."""
        self.register_buffer("bias", torch.zeros(num_classes))
        self.register_buffer("temperature", torch.zeros(()))
        self._register_weights()

    @property
    def is_fitted(self) -> bool:
        """Whether the head holds a fit: its own, or one that was copied into its buffers."""
        if self.label_format.fitted:
            return True
        return any(not tensor.is_meta and bool(tensor.any()) for tensor in self._weights())

    def fingerprint(self) -> Fingerprint:
        """Return that of the weights and of a sample of the other buffers, in any dtype alike."""
        others = (self.get_buffer(name).flatten() for name in self.variable_buffers())
        samples = [each[:: len(each) // 1000 + 1] for each in others]
        values = torch.cat([each.flatten() for each in (*self._weights(), *samples)])
        return Fingerprint.of([] if values.is_meta else [values.cpu().double()])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name != "training_run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(compat.upgrade_head(state))

    def _register_weights(self) -> None:
        """Add the buffers of this kind of head, as they are before a fit."""
        raise NotImplementedError

    def _weights(self) -> tuple[Tensor, ...]:
        """The buffers that are 0 before a fit, and that tell one fit from another."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FittedBuffers":
        """Move or cast the buffers, subject to `keeps_precision`. The record only moves."""

        def unrounded(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.itemsize >= tensor.itemsize else tensor.to(moved.device)

        empty, device = self.bias.is_meta, self.bias.device
        super()._apply(unrounded if self.keeps_precision else fn, recurse)
        for tensor in (*self._weights(), self.temperature) if empty else ():
            tensor.zero_()  # `to_empty` leaves what the memory held, which could pass for a fit.
        if self.bias.device != device:
            self.last_fit = None if empty else moved_to(self.last_fit, self.bias.device)
        return self

    def variable_buffers(self) -> list[str]:
        """Return the names of the buffers whose shape a fit decides."""
        return []

    def can_be_averaged(self) -> bool:
        """Whether the mean of several fits' buffers is a head too."""
        return not self.variable_buffers()

    def _as_buffers(self, buffers: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return copies in the head's dtype and on its device, or raise if they overflow."""
        buffers = {name: value.to(self.bias, copy=True) for name, value in buffers.items()}
        if not all(value.isfinite().all() for value in buffers.values()):
            raise ValueError(
                f"the fit overflows the head's {self.bias.dtype}: rescale the features"
            )
        return buffers

    def _assign(self, tensors: dict[str, Tensor]) -> None:
        """Replace buffers by their dotted names, whatever their shapes."""
        for name, value in tensors.items():
            owner, _, leaf = name.rpartition(".")
            setattr(self.get_submodule(owner), leaf, value)

    def get_extra_state(self) -> Tensor:
        return state_format.encode(self._kind, self.label_format._replace(fitted=self.is_fitted))

    def set_extra_state(self, state: Tensor) -> None:
        self.label_format, self.last_fit = state_format.decode(state), None

    def _shape_fault(self, state: Mapping[str, Tensor]) -> str | None:
        """Why these tensors do not fit this head, if they do not."""
        for name, buffer in self.named_buffers():
            if name not in self.variable_buffers() and state[name].shape != buffer.shape:
                return f"its {name} has shape {tuple(state[name].shape)}, not {tuple(buffer.shape)}"
        return None

    def _refuse_if_faulty(self, state: Mapping[str, Any]) -> None:
        names = [name for name, _ in self.named_buffers(recurse=False)]
        if fault := state_format.find_fault(state, self._kind, names) or self._shape_fault(state):
            raise RuntimeError(f"cannot load this state dict into {type(self).__name__}: {fault}")

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a fit, whole or not at all. Unless `strict`, part of one is passed over."""
        if strict:
            self._refuse_if_faulty(state_dict)
        return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_format.drop_if_partial(self, state_dict, prefix)
        own = {
            key[len(prefix) :]: value for key, value in state_dict.items() if key.startswith(prefix)
        }
        if own:
            self._refuse_if_faulty(own)
            with torch.inference_mode(False):  # Training may use them later.
                self._assign(
                    {n: self.bias.new_zeros(own[n].shape) for n in self.variable_buffers()}
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        shape = f"in_features={self.in_features}, num_classes={self.num_classes}"
        return f"{shape}, fitted={self.is_fitted}"
