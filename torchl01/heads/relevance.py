"""Which of several kernels say anything about the labels.

A kernel on noise always helps a little with the hardest rows, so the optimum would give it a small
weight. Scaling it down beforehand makes its optimal weight exactly 0.
"""

import torch
from torch import Tensor

from torchl01.kernels import Kernel
from torchl01.solver.inputs import TrainingSet

_ROWS = 1000
_MUTED = 1e-3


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
    rows = torch.randperm(len(data.x), generator=generator, device="cpu")[:_ROWS].to(data.x.device)
    x, labels = data.x[rows].double(), data.labels[rows]
    scores = [_dependence(kernel.fitted(x), x, labels) for kernel in kernels]
    chance = min(5.0, max(scores) / 3) if max(scores) > 5 else -torch.inf
    return [_MUTED if score < chance else 1.0 for score in scores]
