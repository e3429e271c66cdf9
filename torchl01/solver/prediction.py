"""Scoring new rows with a result's weights."""

from typing import Any

import torch
from torch import Tensor

from torchl01.linalg.precision import exact_products, no_autocast
from torchl01.linalg.products import chunks_or_empty
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense


def _common_dtype(x: Matrix, weight: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (x.dtype, weight.dtype) else torch.float32


def linear_scores(x: Matrix, weight: Tensor, bias: Tensor) -> Tensor:
    """Return x·weightᵀ + bias for (..., rows, n) and (..., scores, n), in at least float32."""
    dtype = _common_dtype(x, weight)
    with no_autocast(), exact_products:
        if isinstance(x, SparseRows):
            return x @ weight.to(dtype).T + bias.to(dtype)
        return dense(x).to(dtype) @ weight.to(dtype).mT + bias.to(dtype)


def kernel_scores(
    x: Tensor, *, kernels: list[Any], shares: list[float], vectors: Tensor, weight: Tensor
) -> Tensor:
    """Return Σ_l share_l·kernel_l(x, vectors)·weightᵀ, a few rows of x at a time."""
    dtype = _common_dtype(x, weight)
    vectors, weight, parts = vectors.to(dtype), weight.to(dtype), []
    with no_autocast(), exact_products:
        for part in chunks_or_empty(x, max(len(vectors), len(weight))):
            rows = x[part].to(dtype)
            scores = rows.new_zeros(len(rows), len(weight))
            for kernel, share in zip(kernels, shares, strict=True):
                if share and len(vectors):
                    scores = scores + share * kernel(rows, vectors) @ weight.T
            parts.append(scores)
    return torch.cat(parts)


def in_label_format(classes: Tensor, signed: bool, dtype: torch.dtype) -> Tensor:
    """Convert class indices to the form in which a fit was given its labels."""
    return (2 * classes - 1 if signed else classes).to(dtype)
