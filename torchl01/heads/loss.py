"""The bounded loss that trains a backbone under a fixed head."""

import torch
from torch import Tensor

CEILING = 4.0


def bounded_loss(scores: Tensor, labels: Tensor) -> Tensor:
    """min(‖u₊‖², 4) for each row: the Moreau envelope of the 0/1 loss at a band of 2."""
    own = labels[:, None]
    shortfall = (1 + scores - scores.gather(1, own)).scatter(1, own, 0.0)
    return torch.relu(shortfall).square().sum(1).clamp_max(CEILING)
