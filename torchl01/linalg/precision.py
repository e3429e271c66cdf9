"""Shielding a fit from the caller's global numerical settings."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_BACKENDS: Any = torch.backends
_SWITCHES = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul, _BACKENDS.mkldnn.conv)
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def traceable_no_autocast(device_type: str) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off on one device. torch 2.9 cannot compile `no_autocast` on Python 3.10."""
    if device_type in _AUTOCAST_DEVICES and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def no_autocast() -> Iterator[None]:
    """Switch autocast off on every device for the block."""
    with contextlib.ExitStack() as stack:
        for device_type in _AUTOCAST_DEVICES:
            stack.enter_context(traceable_no_autocast(device_type))
        yield


def products_are_lowered() -> bool:
    """Whether float32 products may be rounded to TF32 or bfloat16."""
    return any(switch.fp32_precision not in ("none", "ieee") for switch in _SWITCHES)


def compiled_products_are_lowered() -> bool:
    """Whether the graph being compiled may use TF32 or bfloat16 products. False in an export."""
    return products_are_lowered() and not torch.compiler.is_exporting()


# What torch.compiler.assume_constant_result does, without its second of imports. The function is
# then run and not traced, which matters since torch 2.9 traces `is_exporting` as always true.
compiled_products_are_lowered._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _raise_precision(undo: contextlib.ExitStack) -> None:
    # A switch that is unset reads as its parent does, so its own value shows only without that.
    with contextlib.ExitStack() as parents:
        for parent in _BACKENDS, _BACKENDS.cudnn:
            parents.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        for switch in _SWITCHES:
            undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = "ieee"
    # torch has an older setting too, and objects if the two disagree.
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


class _ExactProducts:
    """Switches lowered products off. Threads share the switches, so the last to leave resets."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if products_are_lowered():
                _raise_precision(self.undo)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


exact_products = _ExactProducts()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Run without autograd, inference mode, autocast or lowered float32 products."""
    with torch.inference_mode(False), torch.no_grad(), no_autocast(), exact_products:
        yield


def has_float64(device: torch.device) -> bool:
    """Whether tensors on `device` can be float64."""
    return device.type != "mps"
