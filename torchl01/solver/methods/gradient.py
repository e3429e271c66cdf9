"""Nonlinear conjugate gradient for all classes at once: the path's way through large working sets.

The Hessian is I + Σ_j stiffness_j·(code_j·code_jᵀ) ⊗ (φ_j·φ_jᵀ). The preconditioner replaces each
φ_j·φ_jᵀ by the covariance, whose one eigendecomposition then serves every working set and every σ.
"""

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.linalg.spectrum import Spectrum
from torchl01.solver.methods.base import Direction, Method, Operator, WorkingSet

_LAPLACIAN_CLASSES = 128
_IDLE_SHARE = 0.1
"""Of its stiffness, what a constraint counts for that is watched but not active."""


class Gradient(Method):
    """For large working sets on the path, at two products with their rows for each step."""

    newton = False

    def __init__(self, working: WorkingSet, operator: Operator, spectrum: Spectrum) -> None:
        super().__init__(working, operator)
        self.conjugator = Conjugator(working, spectrum)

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


class Conjugator:
    """Turns successive gradients into preconditioned Polak-Ribière directions."""

    def __init__(self, working: WorkingSet, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        load, rotation = _class_loads(working)
        self.rotation = None if rotation is None else rotation.to(spectrum.values)
        load = load.to(spectrum.values)[:, None]
        self.tail = 1 / (1 + load * spectrum.tail)
        self.leading = 1 / (1 + load * spectrum.values) - self.tail
        self.intercept = torch.where(load > 1e-6 * load.max(), 1 / load, 0.0)
        self.last: tuple[Tensor, Tensor, Tensor] | None = None

    def _precondition(self, gradient: Tensor) -> Tensor:
        # Float32 holds the gradient at any σ once it is scaled to unit size.
        size = gradient.abs().max().clamp_min(1e-300)
        turned = (gradient / size).to(self.tail)
        turned = turned if self.rotation is None else self.rotation.T @ turned
        weight = turned[:, :-1]
        leading = weight @ self.spectrum.duals.T * self.leading
        weight = torch.addmm(weight * self.tail, leading, self.spectrum.vectors)
        turned = torch.cat([weight, turned[:, -1:] * self.intercept], 1)
        return (turned if self.rotation is None else self.rotation @ turned).double() * size

    def __call__(self, gradient: Tensor, dual: Tensor) -> Tensor:
        """The next direction. A dot product with `dual` is the inner product with `gradient`."""
        scaled = self._precondition(gradient)
        energy, change = (scaled * dual).sum(), -scaled
        if self.last is not None:
            last_dual, last_energy, last_change = self.last
            beta = (energy - (scaled * last_dual).sum()) / last_energy.abs().clamp_min(1e-300)
            change.addcmul_(beta.clamp(0, 1e6), last_change)
        self.last = (dual, energy, change)
        return change
