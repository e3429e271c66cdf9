"""From the `groups` that a user passes to a number for each row."""

from typing import Any

import torch
from torch import Tensor

from torchl01.data.arrays import is_missing
from torchl01.data.ranks import Ranks


def group_names(groups: Any, rows: int) -> list[Any]:
    """The checked name of each row's group, such as a number or a string."""
    if isinstance(groups, str | bytes) or not hasattr(groups, "__len__"):
        raise ValueError(f"groups must hold one value for each row, not {type(groups).__name__}")
    shape = tuple(getattr(groups, "shape", (len(groups),)))
    if shape != (rows,):
        raise ValueError(f"groups must have shape ({rows},), not {shape}")
    names = groups.tolist() if hasattr(groups, "tolist") else groups
    names = [name.tolist() if isinstance(name, Tensor) else name for name in names]
    try:
        distinct = set(names)
    except TypeError as error:
        raise ValueError(f"groups must hold one hashable value for each row: {error}") from error
    if any(map(is_missing, distinct)):
        row = next(row for row, name in enumerate(names) if is_missing(name))
        raise ValueError(f"groups has no value at row {row}: give a lone row a group of its own")
    return names


def group_numbers(names: list[Any], ranks: Ranks, device: torch.device) -> Tensor:
    """A number for each of this rank's rows. A name gets the same one on every rank."""
    everyone = (name for each in ranks.all_gather(list(dict.fromkeys(names))) for name in each)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(everyone))}
    if len(numbers) < 2:
        raise ValueError("groups puts all rows in one group, so that none can be held out")
    return torch.tensor([numbers[name] for name in names], dtype=torch.long, device=device)
