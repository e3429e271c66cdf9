"""What passes from one iteration to the next, whatever the phase."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


class BestPoint(NamedTuple):
    """The point of lowest objective so far, scaled so that its kept rows reach the margin."""

    model: Tensor
    kept: Tensor
    mixture: Tensor | None
    objective: float


@dataclass(kw_only=True)
class State:
    model: Tensor
    """(width, size + 1) float64: w, with b in the last column."""
    sigma: float
    """The penalty σ."""
    keys: Tensor
    """The constraints that have a multiplier, ascending. A key is `row * width + rival`."""
    scaled_duals: Tensor
    """Their multipliers a, each divided by its constraint's penalty."""
    kept: Tensor | None = None
    """A mask of the rows that are not given up; None while each scan decides that anew."""
    sample_per_class: int | None = None
    """While the path runs on a sample, how many rows each class puts in it."""
    best: BestPoint | None = None
    cache: dict[str, Any] = field(default_factory=dict)
    """The last factorisation or preconditioner. Without it the next iteration is only slower."""
    history: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def without_multipliers(cls, *, model: Tensor, sigma: float, **others: Any) -> "State":
        """The state in which a fit begins."""
        keys = model.new_zeros(0, dtype=torch.long)
        return cls(model=model, sigma=sigma, keys=keys, scaled_duals=keys.double(), **others)

    def forget_multipliers(self) -> None:
        self.keys, self.scaled_duals = self.keys[:0], self.scaled_duals[:0]

    def set_sigma(self, sigma: float) -> None:
        """Change σ, and keep the multipliers as they are."""
        self.scaled_duals = self.scaled_duals * (self.sigma / sigma)
        self.sigma = sigma
