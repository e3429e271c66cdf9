"""Nonlinear conjugate gradient for all classes at once: the path's way through large working sets.

The Hessian is I + Σ_j stiffness_j·(code_j·code_jᵀ) ⊗ (φ_j·φ_jᵀ). The preconditioner replaces each
φ_j·φ_jᵀ by the covariance, whose one eigendecomposition then serves every working set and every σ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.solver.problem import Subproblem

_LAPLACIAN_CLASSES = 128


class Spectrum(NamedTuple):
    """The leading part of the features' covariance."""

    values: Tensor
    vectors: Tensor
    duals: Tensor
    """Rows whose dot product with a weight is its inner product with each eigenvector."""
    tail: float
    """The value that stands for all the other eigenvalues."""


def _class_loads(task: Subproblem) -> tuple[Tensor, Tensor | None]:
    """Eigenvalues and eigenvectors of Σ_j stiffness_j·code_j·code_jᵀ, or just its diagonal."""
    width, columns, ranks = task.constraints.width, task.constraints.columns, task.problem.ranks
    stiffness = task.stiffness * torch.where(task.z > 0, 1.0, 0.1)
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

    def __init__(self, task: Subproblem, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        load, rotation = _class_loads(task)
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
