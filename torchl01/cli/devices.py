"""Choosing the device that a command works on."""

import warnings

import torch

from torchl01.cli.printing import say


def choose_device(name: str | None) -> torch.device:
    """Return the named device, or by default the accelerator if there is one, having tried it."""
    if name is not None:
        if fault := _fault_of(name):
            raise ValueError(f"cannot use the device {name}: {fault}. --device cpu avoids it")
        return torch.device(name)
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is not None and (fault := _fault_of(found)):
        warnings.warn(f"going on with the CPU, since {found} fails: {fault}", stacklevel=2)
        found = None
    return found or torch.device("cpu")


def announced_device(name: str | None) -> torch.device:
    """Choose the device, and print it."""
    device = choose_device(name)
    model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    say(f"Device: {device}{model}")
    return device


def _fault_of(device: torch.device | str) -> str | None:
    """Run a product and a sum, since a GPU may be visible and still lack torch's kernels."""
    try:
        square = torch.ones(2, 2, device=device)
        (square @ square).sum().item()
    except (RuntimeError, AssertionError, ImportError) as error:
        return (str(error).strip() or type(error).__name__).splitlines()[0]
    return None
