"""Moving a record of tensors to another device."""

import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchl01.linalg import precision


def moved_to(value: Any, device: torch.device) -> Any:
    """Return a copy with every tensor on the device, through dataclasses, tuples and lists.

    Dtypes stay as they are, unless the device has no float64.
    """
    if isinstance(value, Tensor):
        narrows = value.dtype == torch.float64 and not precision.has_float64(device)
        return (value.float() if narrows else value).to(device)
    if isinstance(value, nn.Module):
        return copy.deepcopy(value)._apply(lambda tensor: moved_to(tensor, device))
    if is_dataclass(value) and not isinstance(value, type):
        names = [each.name for each in fields(value)]
        return replace(value, **{name: moved_to(getattr(value, name), device) for name in names})
    if type(value) in (tuple, list):
        return type(value)(moved_to(each, device) for each in value)
    return value
