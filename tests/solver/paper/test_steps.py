"""Each algorithm against a NumPy transcription of its paper, with every inverse that is printed."""

from itertools import islice

import numpy as np
import pytest
import torch
from numpy.linalg import inv, norm

from torchl01 import solve
from torchl01.kernels import Gaussian, Linear
from torchl01.solver.paper import kernel, linear, mkl

pytestmark = pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
STEPS = 15


def problem(m, n, seed=0):
    rng = np.random.default_rng(seed)
    y = np.where(np.arange(m) % 5 < 3, 1.0, -1.0)
    return rng.normal(size=(m, n)) + 0.6 * y[:, None], y


def gaussian(x, bandwidth):
    return np.exp(-((x[:, None] - x) ** 2).sum(2) / (2 * bandwidth**2))


def band(z, C, sigma):
    return (z > 0) & (z <= np.sqrt(2 * C / sigma))


def prox(z, C, sigma):
    return np.where(band(z, C, sigma), 0, z)


def naive_linear(x, y, C, sigma):
    (m, n), A = x.shape, np.diag(y) @ x
    w, b, lam = np.ones(n) / 100, 0, np.zeros(m)
    if w @ w / 2 + C * (1 - A @ w > 0).sum() > C * min((y > 0).sum(), (y < 0).sum()):
        w, b = np.zeros(n), 1 if (y < 0).sum() <= (y > 0).sum() else -1
    while True:
        z = 1 - A @ w - b * y - lam / sigma
        T, u = band(z, C, sigma), prox(z, C, sigma)
        v = -(u + b * y - 1 + lam / sigma)
        w = inv(np.eye(n) + sigma * A[T].T @ A[T]) @ (sigma * A[T].T @ v[T])
        b = y @ (-A @ w + 1 - u - lam / sigma) / m
        varpi = u - 1 + A @ w + b * y
        lam = np.where(T, lam + 1.618 * sigma * varpi, 0)
        own = band(1 - A @ w - b * y - lam / sigma, C, sigma)
        thetas = [
            norm(w + A[own].T @ lam[own]) / (1 + norm(w)),
            abs(y[own] @ lam[own]) / (1 + own.sum()),
            norm(varpi) / np.sqrt(m),
            norm(u - prox(u - lam / sigma, C, sigma)) / (1 + norm(u)),
        ]
        yield w, b, lam, T, thetas


def naive_kernel(K, y, C, sigma):
    m, K = len(y), np.diag(y) @ K @ np.diag(y)
    alpha, lam = np.ones(m) / 100, np.zeros(m)
    while True:
        z = 1 + K @ alpha - lam / sigma
        T, u = band(z, C, sigma), prox(z, C, sigma)
        v = u - 1 + lam / sigma
        alpha = inv(K + sigma * K[T].T @ K[T]) @ (sigma * K[T].T @ v[T])
        varpi = u - 1 - K @ alpha
        lam = np.where(T, lam + sigma * varpi, 0)
        gap = norm(u - prox(u - alpha / sigma, C, sigma)) / (1 + norm(u))
        yield -alpha * y, 0, lam, T, [norm(varpi) / np.sqrt(m), gap]


def naive_mkl(Ks, y, C, rho):
    m, L, D = len(y), len(Ks), np.diag(y)
    u, lam, f, b = np.zeros(m), np.zeros(m), np.zeros((L, m)), np.sign(y.sum())
    d, z, theta, alpha = np.ones(L) / L, np.zeros(L), np.zeros(L), 0.0
    while True:
        old = u, f, b, z, d, theta, alpha, lam
        s = 1 - D @ f.sum(0) - b * y - lam / rho
        T, u = band(s, C, rho), prox(s, C, rho)
        f = np.zeros((L, m))
        for k in np.flatnonzero(d > 0):
            rest = u + D @ np.delete(old[1], k, 0).sum(0) + b * y - 1 + lam / rho
            f[k] = inv(np.eye(m) / d[k] + rho * Ks[k]) @ (-rho * Ks[k] @ D @ rest)
        b = (y @ (1 - u - lam / rho) - f.sum()) / m
        S = d + theta / rho > 0
        z, d = np.where(S, d + theta / rho, 0), np.zeros(L)
        for k in np.flatnonzero(S):
            square = theta[k] - rho * z[k] + alpha + rho * (np.delete(old[4], k).sum() - 1)
            roots = np.roots([2 * rho, square, 0, -f[k] @ inv(Ks[k]) @ f[k] / 2])
            d[k] = max([0, *roots.real[abs(roots.imag) < 1e-12]])
        theta = np.where(S, theta + rho * (d - z), theta)
        alpha = alpha + rho * (d.sum() - 1)
        lam = np.where(T, lam + rho * (u + D @ f.sum(0) + b * y - 1), 0)
        new = u, f, b, z, d, theta, alpha, lam
        yield d, b, lam, T, [norm(now - then) for now, then in zip(new, old, strict=True)]


def assert_same_steps(ours, naive, first=lambda point: point.weight):
    pairs = list(zip(islice(ours, 1, STEPS + 1), naive, strict=False))
    assert len({tuple(point.working.tolist()) for point, _ in pairs}) > 1
    for point, (vector, b, lam, T, criteria) in pairs:
        assert point.working.tolist() == T.tolist()
        found = [*first(point), point.bias, *point.multipliers, *point.criteria.values()]
        np.testing.assert_allclose(found, [*vector, b, *lam, *criteria], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("m", "n", "scale"), [(60, 4, 1), (20, 50, 1), (60, 4, 300)])
def test_the_linear_steps_are_the_printed_ones(m, n, scale):
    x, y = problem(m, n)
    ours = linear.iterates(torch.tensor(x * scale), torch.tensor(y), 4.0, 1.0)
    assert_same_steps(ours, naive_linear(x * scale, y, 4.0, 1.0))


@pytest.mark.parametrize(("scale", "weight", "bias"), [(1, 0.0, 1.0), (300, 0.01, 0.0)])
def test_the_linear_start_is_the_better_one_by_inequality_10(scale, weight, bias):
    x, y = problem(60, 4)
    start = next(linear.iterates(torch.tensor(x * scale), torch.tensor(y), 4.0, 1.0))
    assert (start.weight.tolist(), start.bias.item()) == ([weight] * 4, bias)


@pytest.mark.parametrize(("C", "sigma"), [(1.0, 1.0), (4.0, 2.0)])
def test_the_kernel_steps_are_the_printed_ones(C, sigma):
    x, y = problem(40, 3)
    K = gaussian(x, 0.8)
    ours = kernel.iterates(torch.tensor(K), torch.tensor(y), C, sigma, 0.0)
    assert_same_steps(ours, naive_kernel(K, y, C, sigma))


@pytest.mark.parametrize(("C", "rho"), [(4.0, 0.5), (16.0, 4.0)])
def test_the_multiple_kernel_steps_are_the_printed_ones(C, rho):
    x, y = problem(30, 3)
    Ks = [gaussian(x, bandwidth) for bandwidth in (0.1, 0.3, 0.6, 1.0)]
    ours = mkl.iterates(map(torch.tensor, Ks), 4, torch.tensor(y), C, rho)
    naive = naive_mkl(Ks, y, C, rho)
    assert_same_steps(ours, naive, lambda p: p.mixture * p.figures["kernel_weight_sum"])


def test_the_cubic_is_solved_at_every_scale():
    sizes = torch.logspace(-12, 12, 25, dtype=torch.float64)
    p, q = torch.cartesian_prod(torch.cat([-sizes, sizes, sizes[:1] * 0]), sizes).T
    d = mkl.positive_root(p, q)
    below, above = d * (1 - 1e-12), d * (1 + 1e-12)
    assert ((d > 0) & (below**2 * (below + p) < q) & (above**2 * (above + p) > q)).all()
    assert mkl.positive_root(torch.tensor([-2.0, 0.0, 3.0]), torch.zeros(3)).tolist() == [2, 0, 0]


def test_the_linear_limit_returns_the_iterate_of_lowest_objective_in_the_given_units():
    x, y = problem(60, 4)
    x = 3 * x + 1
    result = solve(x, y, 4.0, method="paper", sigma=0.5, max_iter=STEPS)
    steps = list(islice(naive_linear(x, y, 4.0, 0.5), STEPS))
    objectives = [w @ w / 2 + 4 * (1 - y * (x @ w + b) > 1e-3).sum() for w, b, *_ in steps]
    w, b, lam, *_ = steps[np.argmin(objectives)]
    assert (result.status, result.n_iter) == ("max_iter", STEPS)
    assert [line["objective"] for line in result.history] == pytest.approx(objectives)
    assert [line["sigma"] for line in result.history] == pytest.approx([0.5] * STEPS)
    assert result.objective == pytest.approx(min(objectives))
    np.testing.assert_allclose([*result.weight, result.bias, *result.multipliers], [*w, b, *-lam])


def test_a_gaussian_and_its_precomputed_matrix_give_the_printed_iterate():
    x, y = problem(40, 3)
    K = gaussian(np.c_[x, np.ones(40)], 0.75)
    steps = list(islice(naive_kernel(K, y, 4.0, 2.0), 5))
    objectives = [c @ K @ c / 2 + 4 * (1 - y * (K @ c) > 1e-3).sum() for c, *_ in steps]
    for rows, given in (x, Gaussian(0.75)), (K, "precomputed"):
        before = rows.copy()
        result = solve(rows, y, 4.0, kernel=given, method="paper", sigma=2.0, max_iter=5)
        np.testing.assert_allclose(result.weight, steps[np.argmin(objectives)][0], atol=1e-7)
        assert (result.bias, result.objective) == (0, pytest.approx(min(objectives)))
        assert (rows == before).all()


def test_the_linear_kernel_gets_the_appended_one_as_a_penalised_bias():
    x, y = problem(12, 20)
    augmented = np.c_[x - x.mean(0), np.ones(12)]
    K = augmented @ augmented.T
    result = solve(x, y, 4.0, kernel=Linear(), method="paper", max_iter=1)
    c = next(naive_kernel(K, y, 4.0, 1.0))[0]
    np.testing.assert_allclose([*result.weight, result.bias], [*c, c.sum()], atol=1e-9)
    assert result.objective == pytest.approx(c @ K @ c / 2 + 4 * (1 - y * (K @ c) > 1e-3).sum())


def test_the_multiple_kernel_result_predicts_by_22f():
    x, y = problem(30, 3)
    bandwidths = (0.25, 0.5, 1.0)
    Ks, kernels = [gaussian(x, b) for b in bandwidths], [Gaussian(b) for b in bandwidths]
    result = solve(x, y, 4.0, kernel=kernels, method="paper", sigma=0.5, max_iter=STEPS)
    objectives = [line["objective"] for line in result.history]
    d, b, lam, *_ = list(islice(naive_mkl(Ks, y, 4.0, 0.5), STEPS))[np.argmin(objectives)]
    ours = np.tensordot(result.kernel_weights, Ks, 1) @ result.weight.numpy() + result.bias.item()
    np.testing.assert_allclose(ours, np.tensordot(d, Ks, 1) @ (-lam * y) + b, atol=1e-7)
    assert result.kernel_weights.sum() == pytest.approx(1)
    assert result.objective == pytest.approx(min(objectives))
