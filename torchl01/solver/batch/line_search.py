"""The length t of a batched step that minimises ½‖w + t·change‖² + ½ Σ σ·(z - t·moves)₊².

The derivative is piecewise linear. On each piece it is t·slope - fall, and a piece is given as the
(problems, 2, ...) tensor of that fall and that slope.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.solver.batch.systems import System


def root_of(piece: Tensor) -> Tensor:
    """Return the (problems, 1) length at which a piece is 0, or 0 if it is flat."""
    return (piece[:, 0] / piece[:, 1]).nan_to_num(0, 0, 0)


class Line(NamedTuple):
    """A step's objective along a direction."""

    terms: Tensor
    """(problems, 2, constraints): z, and by how much a whole step lowers it."""
    of_norm: Tensor
    """The piece of ½‖w + t·change‖² alone."""

    @classmethod
    def along(
        cls, system: System, model: Tensor, change: Tensor, *, z: Tensor, moves: Tensor
    ) -> "Line":
        of_norm = system.inners(torch.stack([-model, change], 1), change)
        return cls(torch.stack([z, moves], 1), of_norm)

    def piece(self, curvature: Tensor) -> Tensor:
        """Return the piece on which each constraint has this curvature: σ if it is active, or 0."""
        return torch.baddbmm(self.of_norm, self.terms, (curvature * self.terms[:, 1])[..., None])

    def minimum(self, stiffness: Tensor, curvature: Tensor) -> Tensor:
        """Return the exact minimiser over t ≥ 0. `curvature` is that at t = 0."""
        z, moves = self.terms.unbind(1)
        never_crosses = (z > 0) != (moves > 0)
        crossings, order = (z / moves).abs().masked_fill(never_crosses, torch.inf).sort()
        # At its crossing a constraint leaves the sums if it is falling, and else enters them.
        changes = self.terms * (stiffness * -moves.abs())[:, None]
        changes = changes.gather(2, order[:, None].expand_as(changes))
        pieces = torch.cat([self.piece(curvature), changes], 2).cumsum(2)
        # The minimum lies on the first piece at whose end the derivative is no longer negative.
        fall, slope = pieces[..., :-1].unbind(1)
        first = (crossings * slope < fall).cumprod(1).sum(1)
        return root_of(pieces.gather(2, first[:, None, None].expand(-1, 2, 1))).clamp_min(0)
