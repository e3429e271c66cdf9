"""Nonlinear conjugate gradient for all classes at once: the path's way through large working sets.

The Hessian is I + Σ_j stiffness_j·(code_j·code_jᵀ) ⊗ (φ_j·φ_jᵀ). The preconditioner replaces each
φ_j·φ_jᵀ by the covariance, whose one eigendecomposition then serves every working set and every σ.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.conjugate_gradient import PolakRibiere
from torchl01.linalg.products import scatter_sum
from torchl01.linalg.spectrum import Spectrum
from torchl01.solver.methods.base import Direction, Method, Operator, WorkingSet
from torchl01.solver.settings import LinearSettings


class Gradient(Method):
    """For large working sets, at two products with their rows for each step."""

    newton = False

    def __init__(
        self, working: WorkingSet, operator: Operator, precondition: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(working, operator)
        self.conjugate = PolakRibiere(precondition)

    @staticmethod
    def cost(active: int, columns: int, settings: LinearSettings) -> float:
        """Estimate the multiply-adds of a rough solve with so many active constraints."""
        return settings.gradient_entry_cost * active * columns + settings.gradient_call_cost

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        return self._direction_along(model, self.conjugate.direction(self.gradient, self.gradient))


def _class_loads(working: WorkingSet) -> tuple[Tensor, Tensor | None]:
    """Return the eigenpairs of Σ_j stiffness_j·code_j·code_jᵀ, which couples the classes.

    With one score column or very many, return its diagonal and None.
    """
    width, columns, ranks = working.constraints.width, working.constraints.columns, working.ranks
    settings = working.settings.gradient
    stiffness = working.stiffness * torch.where(working.z > 0, 1.0, settings.idle_share)
    if not 1 < width <= settings.max_coupled_classes:
        terms = stiffness.repeat_interleave(columns.shape[1])
        return ranks.sum(scatter_sum(columns.flatten(), terms, width)), None
    links = scatter_sum(columns[:, 0] * width + columns[:, 1], stiffness, width * width)
    links = ranks.sum(links).view(width, width)
    links = links + links.T
    load, rotation = torch.linalg.eigh(torch.diag(links.sum(1)) - links)
    return load.clamp_min(0), rotation


class SharedCovariance:
    """Divides a gradient by the Hessian, as it would be if all rows had the same covariance."""

    def __init__(self, working: WorkingSet, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        load, rotation = _class_loads(working)
        self.rotation = None if rotation is None else rotation.to(spectrum.values)
        load = load.to(spectrum.values)[:, None]
        tail = (load * spectrum.tail).add_(1).reciprocal_()
        self.leading = (load * spectrum.values).add_(1).reciprocal_().sub_(tail)
        min_load = working.settings.gradient.min_load_share * load.mean()
        intercept = load.clamp_min(min_load).reciprocal_().nan_to_num_(0, 0)
        self.diagonal = torch.cat([tail.expand(-1, spectrum.vectors.shape[1]), intercept], 1)

    def __call__(self, gradient: Tensor) -> Tensor:
        gradient = gradient.to(self.diagonal)
        size = self.spectrum.vectors.shape[1]
        turned = gradient if self.rotation is None else self.rotation.T @ gradient
        leading = (turned[:, :size] @ self.spectrum.duals.T).mul_(self.leading)
        turned = turned * self.diagonal
        turned[:, :size].addmm_(leading, self.spectrum.vectors)
        return (turned if self.rotation is None else self.rotation @ turned).double()


class ColumnVariances:
    """Divides a gradient by the Hessian's diagonal. It is for very many sparse columns.

    Those are nearly uncorrelated, but their frequencies, and so their variances, differ vastly.
    """

    def __init__(self, working: WorkingSet, variances: Tensor) -> None:
        load, rotation = _class_loads(working)
        self.rotation = None if rotation is None else rotation.float()
        load = load.float()[:, None]
        min_load = working.settings.gradient.min_load_share * load.mean()
        diagonal = torch.cat([1 + load * variances.float(), load.clamp_min(min_load)], 1)
        self.inverse = diagonal.reciprocal_().nan_to_num_(0, 0)

    def __call__(self, gradient: Tensor) -> Tensor:
        if self.rotation is None:
            return gradient * self.inverse
        return (self.rotation @ (self.rotation.T @ gradient.float()).mul_(self.inverse)).double()
