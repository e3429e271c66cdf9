"""The length t that minimises ½‖w + t·change‖² + ½ Σ stiffness·(z - t·moves)₊²."""

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks


def line_search(
    *,
    z: Tensor,
    moves: Tensor,
    stiffness: Tensor,
    slope: Tensor,
    curvature: Tensor,
    guess: Tensor | None,
    rounds: int,
    ranks: Ranks,
) -> Tensor:
    """Return (problems, 1) lengths, by so many rounds of Newton's method on the derivative.

    That is piecewise linear, so a round that starts on the right piece is exact. `slope` is
    <w, change> and `curvature` is ‖change‖². It never waits for the device.

    Without a `guess` it starts just past the first constraint that the move breaks, or else at 1.
    Stiff ones put the minimum near there, and from far beyond it each round would only halve t.
    """
    terms = torch.stack([z, moves], 1).mul_((stiffness * moves)[:, None])
    of_norm, length = torch.cat([-slope, curvature], 1), guess
    if length is None:
        rates = (moves / z).where((z < 0) & (stiffness > 0), 0)
        length = 1.001 / ranks.row_maxima(rates).clamp_min_(1)
    for _ in range(rounds):
        active = z.addcmul(length, moves, value=-1).gt_(0)
        piece = ranks.sum((active[:, None] @ terms.mT)[:, 0]).add_(of_norm)
        length = torch.div(*piece.split(1, 1))
    return length.nan_to_num_(0, 0, 0).clamp_min_(0)
