"""The leading part of a covariance."""

from typing import NamedTuple

from torch import Tensor


class Spectrum(NamedTuple):
    """The largest eigenvalues of a covariance, and their eigenvectors."""

    values: Tensor
    """(rank,), ascending."""
    vectors: Tensor
    """(rank, columns)"""
    tail: float
    """The value that stands for all the other eigenvalues."""
