"""What passes from one iteration to the next, whatever the phase."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


class Best(NamedTuple):
    """The point of lowest objective so far, scaled so that its kept rows reach the margin.

    In a guided fit it is the guide's.
    """

    model: Tensor
    kept: Tensor
    mixture: Tensor | None
    objective: float


@dataclass
class State:
    model: Tensor
    sigma: float
    keys: Tensor
    """The constraints that have a multiplier, ascending."""
    shifts: Tensor
    """Their multipliers a = -λ, divided by their stiffness."""
    kept: Tensor | None = None
    """The rows that must reach the margin; None while the prox decides."""
    guided: bool = False
    """Whether those were chosen beforehand, so that the objective does not matter."""
    quota: int | None = None
    """While the path runs on a sample, how many rows each class puts in it."""
    screen: Tensor | None = None
    """In a guided fit, the only rows to scan between two scans of them all."""
    best: Best | None = None
    factor: dict[str, Any] = field(default_factory=dict)
    """The last factorisation. Without it the next iteration is only slower."""
    history: list[dict[str, Any]] = field(default_factory=list)

    def forget_multipliers(self) -> None:
        self.keys, self.shifts = self.keys[:0], self.shifts[:0]
