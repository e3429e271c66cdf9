"""Factorisations of positive semidefinite matrices."""

from collections.abc import Callable

import torch
from torch import Tensor

_JITTERS = (0.0, 1e1, 1e3, 1e5, 1e7, 1e9)
"""What is added to a diagonal at each attempt, in units of its rounding."""


class IndefiniteError(ValueError):
    """A matrix that should be positive definite is not, beyond rounding."""


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor, raising the diagonal in place by a bounded share if it must."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    original = diagonal.clone()
    rounding = original * torch.finfo(matrix.dtype).eps
    for jitter in _JITTERS:
        diagonal.copy_(original + jitter * rounding)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any() | factor.isnan().any():  # On CUDA, NaN need not count as failure.
            return factor
    raise IndefiniteError("a Gram matrix is not positive definite")


def batched_cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors, without a wait. One that fails is garbage or NaN.

    The diagonals are raised in place past their rounding, so that equal columns do not fail.
    """
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + 100 * torch.finfo(matrices.dtype).eps)
    return torch.linalg.cholesky_ex(matrices.mT, upper=True).L.mT


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """Solve `factor @ factor.T @ solution = right`."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def leading_eigenpairs(
    apply: Callable[[Tensor], Tensor], size: int, rank: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Approximate the top eigenvalues, and eigenvectors as rows, by subspace iteration.

    `apply` maps (k, size) row vectors to their products with the matrix.
    """
    if rank >= size:
        basis = torch.eye(size, dtype=like.dtype, device=like.device)
    else:
        generator = torch.Generator().manual_seed(0)
        probe = torch.randn(rank, size, generator=generator, dtype=torch.float32, device="cpu")
        basis = probe.to(like)
        for _ in range(2):
            basis = torch.linalg.qr(apply(basis).T).Q.T.contiguous()
    values, rotation = torch.linalg.eigh((apply(basis) @ basis.T).double())
    return values.clamp_min(0).to(like), rotation.T.to(like) @ basis
