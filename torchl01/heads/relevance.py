"""Which of several kernels say anything about the labels.

A kernel on noise always helps a little with the hardest rows, so the optimum would give it a small
weight. Scaling it down beforehand makes its optimal weight exactly 0.
"""

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.kernels import Kernel
from torchl01.linalg.stored import dense

_SAMPLE_ROWS = 1000
"""Enough to show any dependence that a fit could use."""
_SIGNIFICANT = 5.0
"""In standard errors. A kernel is muted only if another is above this, and it is below."""
_MUTED_SPREAD = 1e-3
"""Small enough for an optimal weight of 0."""


def _centred(matrix: Tensor) -> Tensor:
    return matrix - matrix.mean(0) - matrix.mean(1, keepdim=True) + matrix.mean()


def _dependence(kernel: Kernel, x: Tensor, labels: Tensor) -> float:
    """Centred kernel-label alignment off the diagonal, in standard errors under independence."""
    same = (labels[:, None] == labels).double()
    terms = (_centred(kernel(x, x)) * _centred(same)).fill_diagonal_(0)
    return float(terms.sum() / (2**0.5 * terms.norm()).clamp_min(1e-300))


def spreads_by_relevance(kernels: list[Kernel], data: TrainingSet) -> list[float]:
    """1 for each kernel, or a small spread for one that is at chance while another is far above."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randperm(len(data.x), generator=generator, device="cpu")
    rows = rows[:_SAMPLE_ROWS].to(data.x.device)
    x, labels = dense(data.x[rows]).double(), data.labels[rows]
    scores = [_dependence(kernel.fitted(x), x, labels) for kernel in kernels]
    if max(scores) <= _SIGNIFICANT:
        return [1.0] * len(kernels)
    chance = min(_SIGNIFICANT, max(scores) / 3)
    return [_MUTED_SPREAD if score < chance else 1.0 for score in scores]
