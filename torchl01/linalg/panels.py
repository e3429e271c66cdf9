"""A Cholesky factor kept as row panels: half the memory, and the matrix is never formed."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.factor import cholesky
from torchl01.linalg.products import project, project_across

_PANEL = 512
"""Rows in a panel."""

Panels = list[tuple[Tensor, Tensor]]
"""For each panel, the part left of the diagonal and the inverse of the diagonal block."""


def factor_panels(entries: Callable[[slice, slice], Tensor], size: int) -> Panels:
    """Factorise the positive definite matrix whose blocks `entries(rows, columns)` gives."""
    panels: Panels = []
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        strip = entries(slice(start, stop), slice(0, stop))
        left, corner = forward(panels, strip[:, :start]), strip[:, start:].clone()
        del strip
        # In float32 a failure is better met by the caller's retry in float64.
        sizes = corner.diagonal() if corner.dtype == torch.float64 else None
        diagonal = cholesky(corner - project(left, left), sizes)
        identity = torch.eye(stop - start, dtype=left.dtype, device=left.device)
        inverse = torch.linalg.solve_triangular(diagonal, identity, upper=False)
        panels.append((left, inverse.contiguous()))
    return panels


def forward(panels: Panels, vectors: Tensor) -> Tensor:
    """Apply the factor's inverse to each row of `vectors`."""
    solved = vectors.new_empty(vectors.shape)
    for left, inverse in panels:
        start, stop = left.shape[1], left.shape[1] + len(left)
        known = project_across(left, solved[:, :start])
        solved[:, start:stop] = project_across(inverse, vectors[:, start:stop] - known)
    return solved


def backward(panels: Panels, vector: Tensor) -> Tensor:
    """Apply the inverse of the factor's transpose to one vector."""
    solved = vector.clone()
    for left, inverse in reversed(panels):
        start, stop = left.shape[1], left.shape[1] + len(left)
        solved[start:stop] = solved[start:stop] @ inverse
        solved[:start] -= solved[start:stop] @ left
    return solved
