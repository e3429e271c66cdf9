"""The kernel weights d of Shi and Zhu, by Newton's method on the simplex.

The working-set problem's value J(d) is convex, with ∂J/∂d_l = -½·cᵀK_l·c. So conditions (22d),
(22e) and (22g) say that the kernels in use share the largest cᵀK_l·c. No K_l is inverted.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchl01.linalg.simplex import minimise_on_simplex
from torchl01.solver.kernel.feature_map import KernelMap, support
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import WorkingSet
from torchl01.solver.methods.descent import Descent
from torchl01.solver.methods.gram import Gram


class MixtureMap(KernelMap):
    """Several kernels, whose weights each working set learns along with the model."""

    def _squared_norms(self, model: Tensor) -> Tensor:
        """cᵀK_l·c for each kernel l."""
        rows, block = support(model), self.block
        if block is not None and block.covers(rows):
            rows, scores = block.rows, [block.scores(model, part) for part in block.parts]
        else:
            scores = [
                self._by_kernel(model, rows, torch.float64, i) for i in range(len(self.matrices))
            ]
        return (torch.stack(scores) * model[:, rows].T).sum((1, 2))

    def _gap(self, model: Tensor) -> float:
        """How far the worst kernel in use is below the largest cᵀK_l·c, as a share of that."""
        norms = self._squared_norms(model)
        return float((norms.max() - norms[self.mixture > 0].min()) / norms.max().clamp_min(1e-300))

    def stationarity(self, model: Tensor, working: Constraints, multipliers: Tensor) -> float:
        """Conditions (22d) to (22g) of Shi and Zhu."""
        return max(super().stationarity(model, working, multipliers), self._gap(model))

    def minimise(self, working: WorkingSet) -> Descent:
        best = super().minimise(working)
        settings = working.settings.mixture
        for _ in range(settings.full_steps if working.rules.full_solve else 1):
            balanced = self._gap(best.model) <= settings.balanced_share * working.tol
            if balanced or (better := self._reweighted(working, best)) is None:
                break
            best = better
        return replace(best, residual=max(best.residual, self._gap(best.model)))

    def _reweighted(self, working: WorkingSet, best: Descent) -> Descent | None:
        """One Newton step on the weights, and the model for them; or None if none gains."""

        def value(descent: Descent) -> float:
            penalty = working.stiffness @ descent.z.clamp_min(0).square()
            return float(self.inner(descent.model, descent.model) + penalty) / 2

        mixture, lowest, gap = self.mixture, value(best), self._gap(best.model)
        active = best.active
        working = replace(
            working, model=best.model, expected_active=best.z > 0, expected_count=len(active)
        )
        operator = self.operator(working)
        gram = Gram(working, operator, operator.block.dtype, pivots=False)
        margins = operator.margins_by_kernel(best.model)
        solve = partial(gram.solve, active, operator.subset(active))
        responses = torch.stack([solve(m, 1e-3 * float(m.abs().max())) for m in margins[:, active]])
        hessian = margins[:, active] @ responses.T
        hessian, norms = (hessian + hessian.T) / 2, self._squared_norms(best.model)
        ridge = 1e-6 * norms.max() + 2 * torch.linalg.eigvalsh(hessian)[0].clamp_max(0).abs()
        hessian.diagonal().add_(ridge)
        target = minimise_on_simplex(hessian, -norms / 2, mixture)
        for length in working.settings.mixture.step_lengths:
            self.mixture = torch.lerp(mixture, target, length)
            working.cache.clear()
            z = best.z - (self.mixture - mixture) @ margins
            trial = super().minimise(replace(working, z=z))
            level = value(trial) < lowest * (1 + working.settings.mixture.level)
            if value(trial) < lowest or (level and self._gap(trial.model) < gap):
                return trial
        self.mixture = mixture
        return None
