"""A linear layer that trains itself, so that no optimiser or strategy need know of it."""

import math

import torch
from torch import Tensor, nn

from torchl01.data.ranks import Ranks

_LEARNING_RATE = 0.01
"""Adam's, for features of norm 1."""
_BETAS = (0.9, 0.999)
"""Adam's usual β1 and β2."""
_MAX_START_SCALE = 20.0
"""Of ‖w‖·‖x‖. A new network's features barely differ, so a head's weights on them are huge."""
_MIN_FEATURES_PER_CLASS = 2
"""Dropout leaves at least so many, or it would starve a narrow layer."""


def finite_sum(values: Tensor, ranks: Ranks) -> Tensor:
    """Add up values over the ranks. A rank whose batch overflowed adds nothing."""
    return ranks.sum(values.where(values.isfinite().all(), 0.0))


def _generator(device: torch.device) -> torch.Generator:
    try:
        return torch.Generator(device)
    except RuntimeError:  # Some backends have none of their own.
        return torch.Generator("cpu")


class Layer(nn.Module):
    """A linear layer with its own Adam. It takes float32 features with a last column of ones."""

    weight: Tensor
    moments: Tensor

    def __init__(self, in_features: int, num_classes: int) -> None:
        super().__init__()
        self.steps = 0
        self.least_kept = min(_MIN_FEATURES_PER_CLASS * num_classes / in_features, 1.0)
        weight = torch.empty(num_classes, in_features + 1, dtype=torch.float32, device="cpu")
        weight.uniform_(-1, 1, generator=torch.Generator().manual_seed(0))
        self.register_buffer("weight", weight / math.sqrt(in_features))
        self.register_buffer("moments", weight.new_zeros(2, *weight.shape))

    def forward(self, rows: Tensor) -> Tensor:
        # The weight will have taken its step by the time of the backward pass.
        return rows @ self.weight.T.clone()

    def start_from(self, weight: Tensor, rows: Tensor, ranks: Ranks) -> None:
        """Take a head's weights, with intercepts that centre the scores of these rows."""
        totals = finite_sum(rows.sum(0), ranks)
        count, weight = totals[-1].clamp_min(1), (weight - weight.mean(0)).to(rows)
        squared_norm = finite_sum(rows[:, :-1].square().sum(), ranks) / count
        size = (weight.square().sum(1).mean() * squared_norm).sqrt()
        weight *= (_MAX_START_SCALE / size).clamp_max(1)
        self.weight[:, :-1], self.weight[:, -1] = weight, -weight @ totals[:-1] / count

    def dropped(self, rows: Tensor, rate: Tensor, ranks: Ranks) -> Tensor:
        """Dropout that depends on the step alone, so that a resumed run draws the same."""
        generator = _generator(rows.device).manual_seed(self.steps * ranks.size + ranks.rank)
        draws = torch.empty_like(rows, device=generator.device).uniform_(generator=generator)
        kept = (1 - rate).clamp_min(self.least_kept)
        mask = (draws.to(rows.device, non_blocking=True) < kept) / kept
        mask[:, -1] = 1
        return rows * mask

    def descend(self, errors: Tensor, rows: Tensor, ranks: Ranks) -> None:
        """Take an Adam step, given the gradient by the rows' scores, for features in any units."""
        sizes = torch.stack([rows[:, :-1].square().sum(), rows[:, -1].sum()])
        sums = finite_sum(torch.cat([(errors.T @ rows).flatten(), sizes]), ranks)
        gradient, norm = sums[:-2].view_as(self.weight), (sums[-2] / sums[-1]).sqrt()
        self.steps += 1
        beta1, beta2 = _BETAS
        first = self.moments[0].lerp_(gradient, 1 - beta1) / (1 - beta1**self.steps)
        second = self.moments[1].lerp_(gradient**2, 1 - beta2) / (1 - beta2**self.steps)
        step = _LEARNING_RATE * first / second.sqrt().clamp_min(1e-20)
        step[:, :-1] /= norm.where(norm > 0, torch.inf)
        self.weight -= step
