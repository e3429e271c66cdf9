"""L-BFGS with a preconditioner, which `torch.optim.LBFGS` does not take.

It has the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices
and their use in limited memory methods", so that a step waits for the device once.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_MEMORY = 6
"""Past steps that shape a direction. A good preconditioner leaves little for more to add."""
_SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant: the share of its promised gain that a step must deliver."""
_BACKTRACK = 0.3
"""The factor by which a step that fails is shortened."""
_MAX_BACKTRACKS = 12
"""After so many, a step is lost in float32's rounding."""


class _History:
    """Moves s, changes y of the gradient g, and the preconditioner H.

    The device holds the rows [s, Hy, Hg], which span the next direction, and the host their inner
    products. One slot is always free, for the step on trial.
    """

    def __init__(self, like: Tensor) -> None:
        self.slots = _MEMORY + 1
        self.basis = like.new_zeros(2 * self.slots + 1, like.numel())
        self.used: list[int] = []
        self.free = 0
        self.by_change = np.zeros((len(self.basis), self.slots))

    def record_trial(
        self, value: Tensor, gradient: Tensor, scaled: Tensor, last: list[Tensor]
    ) -> float:
        """Record a point, given the `last` accepted g and Hg, and return its value."""
        torch.sub(scaled, last[1], out=self.basis[self.slots + self.free].view_as(scaled))
        self.basis[-1].view_as(scaled).copy_(scaled)
        products = torch.stack([gradient, gradient - last[0]]).view(2, -1) @ self.basis.T
        numbers = torch.cat([value[None], products.flatten()]).tolist()
        self.by_gradient, self.by_change[:, self.free] = np.reshape(numbers[1:], (2, -1))
        return numbers[0]

    def accept(self) -> None:
        """Keep the step on trial, if it showed positive curvature."""
        if min(self.by_change[[self.free, self.slots + self.free], self.free]) > 0:
            self.used = [*self.used[1 - _MEMORY :], self.free]
            self.free = (self.free + 1) % self.slots

    def direction(self) -> np.ndarray:
        """The inverse Hessian's estimate times g, as a combination of the rows."""
        shares = np.zeros(len(self.basis))
        shares[-1] = 1
        if self.used:
            moves = np.array(self.used)
            changes = moves + self.slots
            curvatures, energies = (
                np.triu(self.by_change[rows[:, None], moves]) for rows in (moves, changes)
            )
            energies += np.triu(energies, 1).T
            shares[-1] = stretch = curvatures[-1, -1] / energies[-1, -1]
            inverse = np.linalg.inv(curvatures)
            pulls = inverse @ self.by_gradient[moves]
            rest = energies @ pulls - self.by_gradient[changes]
            shares[moves] = (curvatures.diagonal() * pulls + stretch * rest) @ inverse
            shares[changes] = -stretch * pulls
        return shares

    def move(self, shares: np.ndarray) -> Tensor:
        """Store and return the step that is this combination of the rows."""
        on_device = torch.from_numpy(shares).to(self.basis, non_blocking=True)
        return self.basis[self.free].copy_(on_device @ self.basis)


def minimise(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    precondition: Callable[[Tensor], Tensor],
    point: Tensor,
    first: tuple[Tensor, Tensor],
    tolerance: float,
    max_steps: int,
) -> tuple[Tensor, list[float]]:
    """Descend until a step promises to gain under `tolerance` of the value, or for `max_steps`.

    `evaluate` gives the value and the gradient, which at `point` are `first`. `precondition`
    multiplies by an estimate of the inverse Hessian. The values on the way are returned too.
    """
    history, (loss, gradient) = _History(point), first
    last = [gradient, precondition(gradient)]
    values = [history.record_trial(loss, gradient, last[1], last)]
    for _ in range(max_steps):
        shares = history.direction()
        slope = shares @ history.by_gradient
        if not slope > (tolerance * abs(values[-1]) if len(history.used) > 1 else 0):
            break
        move = history.move(-shares).view_as(point)
        for _ in range(_MAX_BACKTRACKS):
            loss, gradient = evaluate(trial := point + move)
            scaled = precondition(gradient)
            value = history.record_trial(loss, gradient, scaled, last)
            if value <= values[-1] - _SUFFICIENT_DECREASE * slope:
                break
            move *= _BACKTRACK
            slope *= _BACKTRACK
        else:
            break
        history.accept()
        point, last = trial, [gradient, scaled]
        values.append(value)
    return point, values
