"""A few of a model's values: enough to tell that its weights have changed."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

_VALUES = 61
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def some_values(tensor: Tensor) -> Tensor:
    count = min(tensor.numel(), _VALUES)
    places = torch.arange(count, device=tensor.device) * (tensor.numel() - 1) // max(count - 1, 1)
    return tensor.detach().reshape(-1)[places] if tensor.is_contiguous() else tensor.take(places)


def _joined(parts: list[Tensor]) -> Tensor:
    moved = [part.to(parts[0].device) for part in parts]
    return torch.cat(moved).cpu() if parts else torch.zeros(0, device="cpu")


class Glimpse:
    def __init__(self, tensors: Iterable[Tensor]) -> None:
        used = [
            t.detach() for t in tensors if not nn.parameter.is_lazy(t) and t.is_floating_point()
        ]
        self.dtypes = [tensor.dtype for tensor in used]
        self.values = _joined([some_values(tensor).float() for tensor in used])
        # Sums of bits see a change anywhere, and are the same on any device.
        self.sums = _joined([tensor.view(_BITS[tensor.itemsize]).sum()[None] for tensor in used])

    def matches(self, other: "Glimpse") -> bool:
        """Exactly, or but for a change of precision."""
        slack = 0.0 if self.dtypes == other.dtypes else 0.01
        if self.values.shape != other.values.shape or not (slack or self.sums.equal(other.sums)):
            return False
        return torch.allclose(self.values, other.values, slack, slack / 1e4, equal_nan=True)
