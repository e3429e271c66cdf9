"""Plain NumPy and SciPy versions of what the solver claims, which share no code with it."""

import numpy as np
from scipy.optimize import nnls


def constraints(x, y, weight, bias):
    """Each constraint's row, its gradient over [W b], and its shortfall."""
    x = np.c_[x.double().numpy(), np.ones(len(x))]
    model = np.c_[np.atleast_2d(weight.double().numpy()), np.atleast_1d(bias.double().numpy())]
    if len(model) == 1:
        owners, gradients = np.arange(len(x)), x * np.where(y.numpy() > 0, 1.0, -1.0)[:, None]
    else:
        codes = np.eye(len(model))
        pairs = [(i, c) for i in range(len(x)) for c in range(len(model)) if c != y[i]]
        owners = np.array([i for i, _ in pairs])
        gradients = np.array([np.outer(codes[y[i]] - codes[c], x[i]).ravel() for i, c in pairs])
    return owners, gradients, 1 - gradients @ model.ravel()


def dropped_rows(x, y, weight, bias):
    owners, _, shortfalls = constraints(x, y, weight, bias)
    return np.unique(owners[shortfalls > 0])


def kkt_error(x, y, weight, bias):
    """By NNLS: how far w is from a balanced, non-negative mix of kept rows on their margins."""
    owners, gradients, shortfalls = constraints(x, y, weight, bias)
    kept = ~np.isin(owners, owners[shortfalls > 1e-3])
    touching = gradients[kept & (shortfalls > -2e-3)]
    rows = np.atleast_2d(weight.double().numpy())
    target = np.c_[rows, np.zeros(len(rows))].ravel()
    if not len(touching):
        return 1.0
    return nnls(touching.T, target, maxiter=100_000)[1] / np.linalg.norm(target)
