"""Choosing the device that a command works on."""

import warnings

import torch

from torchl01.cli.printing import say


def choose_device(name: str | None, *, quiet: bool = False) -> torch.device:
    """Try and print the named device, or by default the accelerator if there is one."""
    wanted: torch.device | str | None = name
    if wanted is None:
        wanted = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    if fault := _fault_of(wanted):
        if name is not None:
            raise ValueError(f"cannot use the device {name}: {fault}. --device cpu avoids it")
        warnings.warn(f"going on with the CPU, since {wanted} fails: {fault}", stacklevel=2)
    device = torch.device("cpu" if fault else wanted)
    if not quiet:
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
