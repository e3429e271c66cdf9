"""Scikit-learn's 8x8 digits, which need no download, in one fixed split."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor

_TRAINING_ROWS = 1300


def load_digits_split(train: bool) -> tuple[Tensor, Tensor]:
    """Return (m, 8, 8) pixels in [0, 1] and labels: 1300 images to train, or 497 to test."""
    digits = load_digits()
    order = torch.randperm(len(digits.target), generator=torch.Generator().manual_seed(0))
    rows = order[:_TRAINING_ROWS] if train else order[_TRAINING_ROWS:]
    return torch.tensor(digits.images / 16).float()[rows], torch.tensor(digits.target).long()[rows]
