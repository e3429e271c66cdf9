"""A few of a model's values: enough to tell that its weights have changed."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

_VALUES = 61


def some_values(tensor: Tensor) -> Tensor:
    count = min(tensor.numel(), _VALUES)
    places = torch.arange(count, device=tensor.device) * (tensor.numel() - 1) // max(count - 1, 1)
    return tensor.detach().reshape(-1)[places] if tensor.is_contiguous() else tensor.take(places)


class Glimpse:
    def __init__(self, tensors: Iterable[Tensor]) -> None:
        used = [t for t in tensors if not nn.parameter.is_lazy(t) and t.is_floating_point()]
        self.dtypes = {tensor.dtype for tensor in used}
        values = [some_values(tensor).detach().float() for tensor in used]
        self.values = torch.zeros(0, device="cpu")
        if values:
            self.values = torch.cat([each.to(values[0].device) for each in values]).cpu()

    def matches(self, other: "Glimpse") -> bool:
        """Exactly, or but for a change of precision."""
        slack = 0.0 if self.dtypes == other.dtypes else 0.01
        return self.values.shape == other.values.shape and torch.allclose(
            self.values, other.values, rtol=slack, atol=slack / 1e4, equal_nan=True
        )
