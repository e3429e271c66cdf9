"""All that passes from one iteration to the next, for a batch of problems."""

from typing import NamedTuple

import torch
from torch import Tensor


class State(NamedTuple):
    """Each tensor has a leading axis of problems. A number for each is (problems, 1)."""

    model: Tensor
    sigma: Tensor
    """The penalty σ."""
    keys: Tensor
    """The constraints of the last working set, ascending."""
    multipliers: Tensor
    """Theirs, in float64."""
    kept: Tensor
    """(problems, rows): a mask of the rows that are not given up. On the path, the best point's."""
    stationarity: Tensor
    """How far w is from the combination of rows that the multipliers give, over ‖w‖."""
    gap: Tensor
    """The farthest that a constraint is from complementarity: |u| if it has a multiplier, or u₊."""
    objective: Tensor
    """The model's, once it is scaled to its best."""
    best_model: Tensor
    """The point of lowest objective so far, scaled so that its kept rows reach the margin."""
    best_objective: Tensor
    solved: Tensor
    """Whether a problem needs no more iterations of its phase: the path, or the finish."""
    iterations: Tensor

    @classmethod
    def at(cls, model: Tensor, *, sigma: Tensor, kept: Tensor) -> "State":
        """Return the state in which a fit begins: without multipliers."""
        unknown = torch.full_like(sigma, torch.inf)
        keys = torch.zeros(len(model), 0, dtype=torch.long, device=model.device)
        return cls(
            model=model,
            sigma=sigma,
            keys=keys,
            multipliers=keys.double(),
            kept=kept,
            stationarity=unknown,
            gap=unknown,
            objective=unknown,
            best_model=model,
            best_objective=unknown,
            solved=torch.zeros_like(sigma, dtype=torch.bool),
            iterations=torch.zeros_like(sigma, dtype=torch.long),
        )

    def take(self, problems: Tensor) -> "State":
        """Return the state of some of the problems."""
        return State(*(each.index_select(0, problems) for each in self))

    def put(self, problems: Tensor, part: "State") -> "State":
        """The reverse of `take`."""
        count = max(self.keys.shape[1], part.keys.shape[1])
        pairs = zip(self._padded(count), part._padded(count), strict=True)
        return State(*(whole.index_copy(0, problems, new) for whole, new in pairs))

    def _padded(self, count: int) -> "State":
        """Repeat the last key, without its multiplier, until there are so many."""
        missing = count - self.keys.shape[1]
        if not missing:
            return self
        last = self.keys[:, -1:] if missing < count else torch.zeros_like(self.iterations)
        return self._replace(
            keys=torch.cat([self.keys, last.expand(-1, missing)], 1),
            multipliers=torch.nn.functional.pad(self.multipliers, (0, missing)),
        )
