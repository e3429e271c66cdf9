"""The kernel weights d of Shi and Zhu, by Newton's method on the simplex.

The working-set problem's value J(d) is convex, with ∂J/∂d_l = -½·cᵀK_l·c. So conditions (22d),
(22e) and (22g) say that the kernels in use share the largest cᵀK_l·c. No K_l is inverted.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchl01.linalg.simplex import minimise_on_simplex
from torchl01.solver.dual import DualSystem
from torchl01.solver.problem import Descent, Subproblem

if TYPE_CHECKING:
    from torchl01.solver.kernel.feature_map import KernelMap


def mixture_gap(mixture: Tensor, norms: Tensor) -> float:
    """How far the worst kernel in use is below the largest cᵀK_l·c, as a share of that."""
    return float((norms.max() - norms[mixture > 0].min()) / norms.max().clamp_min(1e-300))


def reweight(
    features: "KernelMap", task: Subproblem, descend: Callable[[Subproblem], Descent]
) -> Descent:
    """Solve `task` for the model and the mixture together."""

    def value(descent: Descent) -> float:
        penalty = task.stiffness @ descent.z.clamp_min(0).square()
        return float(features.inner(descent.model, descent.model) + penalty) / 2

    def gap(descent: Descent) -> float:
        return mixture_gap(features.mixture, features.squared_norms(descent.model))

    best = descend(task)
    for _ in range(8 if task.finishing else 1):
        if gap(best) <= 0.3 * task.problem.tol:
            break
        mixture, lowest, before = features.mixture, value(best), gap(best)
        active = (best.z > 0).nonzero()[:, 0]
        operator = features.operator(replace(task, model=best.model))
        system = DualSystem(task, operator, operator.block.dtype, pivots=False)
        margins = operator.margins_by_kernel(best.model)
        responses = torch.stack(
            [system.solve(active, row, 1e-3 * float(row.abs().max())) for row in margins[:, active]]
        )
        hessian = margins[:, active] @ responses.T
        hessian = (hessian + hessian.T) / 2
        norms = features.squared_norms(best.model)
        ridge = 1e-6 * norms.max() + 2 * torch.linalg.eigvalsh(hessian)[0].clamp_max(0).abs()
        hessian.diagonal().add_(ridge)
        target = minimise_on_simplex(hessian, -norms / 2, mixture)
        for length in (1.0, 0.5, 0.15, 0.03):
            features.mixture = torch.lerp(mixture, target, length)
            task.memory.clear()
            z = best.z - (features.mixture - mixture) @ margins
            trial = descend(replace(task, model=best.model, z=z, guess=best.z > 0))
            if value(trial) < lowest or (
                value(trial) < lowest * (1 + 1e-4) and gap(trial) < before
            ):
                best = trial
                break
        else:
            features.mixture = mixture
            break
    return best._replace(residual=max(best.residual, gap(best)))
