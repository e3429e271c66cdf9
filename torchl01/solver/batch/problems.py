"""A batch of problems at unit scale, and ways to take some of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torchl01.solver.batch.systems import System, squared_norms
from torchl01.solver.equations import ridge_share

Tree = TypeVar("Tree")


class Problems(NamedTuple):
    """min ½‖w‖² + C·Σ_i weights_i·[row i misses a margin], as in `Problem`, for each problem."""

    system: System
    targets: Tensor
    """(problems, constraints): the margin 1, or -1 for a code of 0, which then always meets it."""
    labels: Tensor
    """(problems, rows)"""
    weights: Tensor
    """(problems, rows), of mean 1 among those that count."""
    C: Tensor
    """(problems, 1)"""
    ridge: Tensor | None
    """(problems, 1); None if no problem has one."""

    @classmethod
    def of(
        cls,
        system: System,
        *,
        codes: Tensor,
        labels: Tensor,
        weights: Tensor,
        C: Tensor,
        ridge: Tensor | None,
    ) -> "Problems":
        targets = 2 * codes.any(3).flatten(1).to(weights.dtype) - 1
        return cls(system, targets, labels, weights, C, ridge)

    def by_row(self, values: Tensor) -> Tensor:
        """View (problems, constraints) values as (problems, rivals, rows)."""
        return values.unflatten(1, (-1, self.labels.shape[1]))

    def by_constraint(self, values: Tensor) -> Tensor:
        """Give each constraint the value of its row."""
        return values[:, None].expand_as(self.by_row(self.targets)).flatten(1)

    def shortfalls(self, model: Tensor) -> Tensor:
        """Return each constraint's u."""
        return self.targets - self.system.margins(model)

    def capped(self, sigma: Tensor) -> Tensor:
        """Hold σ to the limit 1/λ that a ridge sets."""
        return sigma if self.ridge is None else sigma.minimum(1 / self.ridge)

    def with_private_features(
        self, model: Tensor, scaled_duals: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return u - λa, and ‖w‖² with the private weights of a ridge."""
        shortfalls, squared_norm = self.shortfalls(model), squared_norms(self.system, model)
        if self.ridge is None:
            return shortfalls, squared_norm
        supplied = ridge_share(scaled_duals, sigma, self.ridge)
        multipliers = scaled_duals * sigma * self.by_constraint(self.weights)
        return shortfalls - supplied, squared_norm + (supplied * multipliers).sum(1, keepdim=True)

    def stationarity(self, model: Tensor, multipliers: Tensor) -> Tensor:
        """(problems,): the norm of the gradient that these multipliers give, over ‖w‖."""
        descent, width = self.system.descent(model, multipliers), self.by_row(self.targets).shape[1]
        error = squared_norms(self.system, descent)[:, 0].abs() + descent[:, -width:].square().sum(
            1
        )
        return (error / squared_norms(self.system, model)[:, 0].clamp_min(1e-60)).sqrt()

    def finish_weights(self) -> Tensor:
        """(problems, constraints): what σ is multiplied by. A hard margin ignores the weights."""
        weights = self.by_constraint(self.weights)
        return torch.ones_like(weights) if self.ridge is None else weights.where(self.ridge > 0, 1)


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply a function to each tensor in a nest of tuples, and to its match in each other nest.

    torch's `tree_map` does the same, but would take a tenth of a small fit's time.
    """
    mapped: Any = tree
    if isinstance(tree, Tensor):
        mapped = function(tree, *others)
    elif isinstance(tree, tuple):
        parts = map(partial(map_tensors, function), tree, *cast(Any, others))
        mapped = getattr(tree, "_make", tuple)(parts)
    return mapped


def take(tree: Tree, problems: Tensor) -> Tree:
    """Return some problems of each tensor in a nest of tuples."""
    return map_tensors(lambda tensor: tensor.index_select(0, problems), tree)


def as_dtype(tree: Tree, dtype: torch.dtype) -> Tree:
    """Convert each floating-point tensor in a nest of tuples."""
    return map_tensors(lambda each: each.to(dtype) if each.is_floating_point() else each, tree)
