"""Nonlinear conjugate gradient for all classes at once: the path's way through large working sets.

The Hessian is I + Σ_j stiffness_j·(code_j·code_jᵀ) ⊗ (φ_j·φ_jᵀ). The preconditioner replaces each
φ_j·φ_jᵀ by the covariance, whose one eigendecomposition then serves every working set and every σ.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.linalg.spectrum import Spectrum
from torchl01.solver.methods.base import Direction, Method, Operator, WorkingSet

_LAPLACIAN_CLASSES = 128
_LEAST_LOAD = 0.1
"""Of the mean. The intercept of a class with few constraints in view would fly past the others."""
_IDLE_SHARE = 0.1
"""Of its stiffness, what a constraint counts for that is watched but not active."""


class Gradient(Method):
    """For large working sets, at two products with their rows for each step."""

    newton = False

    def __init__(
        self, working: WorkingSet, operator: Operator, precondition: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(working, operator)
        self.conjugator = Conjugator(precondition)

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        return self._along(model, self.conjugator(self.gradient, self.gradient))


def _class_loads(working: WorkingSet) -> tuple[Tensor, Tensor | None]:
    """Eigenvalues and eigenvectors of Σ_j stiffness_j·code_j·code_jᵀ, or just its diagonal."""
    width, columns, ranks = working.constraints.width, working.constraints.columns, working.ranks
    stiffness = working.stiffness * torch.where(working.z > 0, 1.0, _IDLE_SHARE)
    if not 1 < width <= _LAPLACIAN_CLASSES:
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
        intercept = load.clamp_min(_LEAST_LOAD * load.mean()).reciprocal_().nan_to_num_(0, 0)
        self.diagonal = torch.cat([tail.expand(-1, spectrum.vectors.shape[1]), intercept], 1)

    def __call__(self, gradient: Tensor) -> Tensor:
        return self.divide(gradient.to(self.diagonal)).double()

    def divide(self, gradient: Tensor) -> Tensor:
        """In the spectrum's dtype, with or without the intercepts' column."""
        size = self.spectrum.vectors.shape[1]
        turned = gradient if self.rotation is None else self.rotation.T @ gradient
        leading = (turned[:, :size] @ self.spectrum.duals.T).mul_(self.leading)
        turned = turned * self.diagonal[:, : gradient.shape[1]]
        turned[:, :size].addmm_(leading, self.spectrum.vectors)
        return turned if self.rotation is None else self.rotation @ turned


class Conjugator:
    """Turns successive gradients into preconditioned Polak-Ribière directions."""

    def __init__(self, precondition: Callable[[Tensor], Tensor]) -> None:
        self.precondition = precondition
        self.last: tuple[Tensor, Tensor, Tensor] | None = None

    def __call__(self, gradient: Tensor, dual: Tensor) -> Tensor:
        """The next direction. A dot product with `dual` is the inner product with `gradient`."""
        change = self.precondition(gradient).neg_()
        energy = change.flatten() @ dual.flatten()
        if self.last is not None:
            last_dual, last_energy, last_change = self.last
            beta = (energy - change.flatten() @ last_dual.flatten()) / last_energy
            change.addcmul_(beta.clamp_(0, 1e6).nan_to_num_(), last_change)
        self.last = (dual, energy, change)
        return change
