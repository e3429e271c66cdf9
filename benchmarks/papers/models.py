"""The models and their grids. Rivals have equally many points, the most regularised first."""

from collections.abc import Callable

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.svm import SVC, LinearSVC

from benchmarks.papers.published import BANDWIDTHS
from torchl01.kernels import Gaussian
from torchl01.sklearn import L01SVC

Grid = Callable[[np.ndarray], list[BaseEstimator]]
"""The candidates, given the training rows."""

_FACTORS = (4, 2, 1)
_HEAD_COSTS = (4, 16, 64)
_SVC_COSTS = (1, 8, 64)


def linear_head(x: np.ndarray) -> list[BaseEstimator]:
    return [L01SVC(C=C) for C in (1, 4, 16, 64, 256)]


def linear_svc(x: np.ndarray) -> list[BaseEstimator]:
    return [LinearSVC(C=C, random_state=0) for C in (0.001, 0.01, 0.1, 1, 10)]


def kernel_head(x: np.ndarray) -> list[BaseEstimator]:
    kernels = [Gaussian(factor=factor) for factor in _FACTORS]
    return [L01SVC(C=C, kernel=kernel) for C in _HEAD_COSTS for kernel in kernels]


def kernel_svc(x: np.ndarray) -> list[BaseEstimator]:
    """On the head's three kernels: gamma is "scale" for the centred columns, over factor²."""
    gamma = 1 / float(x.var(0).sum())
    return [SVC(C=C, gamma=gamma / factor**2) for C in _SVC_COSTS for factor in _FACTORS]


def untuned_head(x: np.ndarray) -> list[BaseEstimator]:
    return [L01SVC(kernel="rbf")]


def untuned_svc(x: np.ndarray) -> list[BaseEstimator]:
    return [SVC()]


def mkl_head(x: np.ndarray) -> list[BaseEstimator]:
    return [L01SVC(C=C, kernel=[Gaussian(b) for b in BANDWIDTHS]) for C in _HEAD_COSTS]


def untuned_mkl_head(x: np.ndarray) -> list[BaseEstimator]:
    return [L01SVC(kernel=[Gaussian(b) for b in BANDWIDTHS])]


def one_kernel_svc(x: np.ndarray) -> list[BaseEstimator]:
    return [SVC(C=C) for C in _SVC_COSTS]
