"""Shelter from the caller's global numerical settings."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def no_autocast() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Run without autograd, inference mode, autocast or lowered float32 products."""
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv]
    with contextlib.ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.no_grad(), no_autocast()):
            stack.enter_context(context)
        if any(switch.fp32_precision not in ("none", "ieee") for switch in switches):
            for switch in switches:
                stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            # torch has an older setting too, and objects if the two disagree.
            with contextlib.suppress(RuntimeError):
                level = torch.get_float32_matmul_precision()
                stack.callback(torch.set_float32_matmul_precision, level)
                torch.set_float32_matmul_precision("highest")
            for switch in switches:
                switch.fp32_precision = "ieee"
        yield


def has_float64(device: torch.device) -> bool:
    """Whether tensors on `device` can be float64."""
    return device.type != "mps"
