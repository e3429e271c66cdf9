"""The ridge, against the same problems with their private features written out."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from benchmarks.settings import always_by, changed
from tests.helpers import blobs, certificate_of, flipped
from tests.reference import constraints, kkt_error
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, certify, solve
from torchl01.sklearn import L01SVC
from torchl01.solver.methods.gradient import Gradient


def noisy(*shape):
    x, y = blobs(*shape)
    return x.double(), flipped(y, 0.15)[0]


def kept_rows(result, rows):
    return torch.ones(rows, dtype=torch.bool).index_fill(0, result.dropped, False)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ridge", [0.01, 0.5, 20.0])
def test_two_classes_are_the_plain_svm_of_augmented_features(ridge, weighted):
    x, y = noisy(80, 4, 2, 0.8)
    weights = torch.linspace(0.5, 3, 80).double() if weighted else torch.ones(80).double()
    result = solve(x, y, ridge=ridge, sample_weight=weights if weighted else None, tol=1e-6)
    assert result.status == "certified"
    roots = (ridge / weights).sqrt()
    wide = torch.cat([x, roots.diag()], 1)
    weight = torch.cat([result.weight, result.multipliers * (2 * y - 1) * roots])
    found = certify(wide, y, weight, result.bias, result.multipliers, sample_weight=weights)
    assert found and found.objective == pytest.approx(result.objective)
    assert kkt_error(wide, y, weight, result.bias) < 1e-4

    kept = kept_rows(result, 80)
    plain = solve(wide[kept], y[kept], C=1e6, tol=1e-6)
    assert len(plain.dropped) == 0
    torch.testing.assert_close(plain.weight[:4], result.weight, atol=1e-4, rtol=0)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("kernel", ["rbf", ["rbf", "linear"]])
def test_a_kernel_fit_meets_the_conditions_with_the_ridge_on_the_diagonal(kernel, classes):
    x, y = noisy(90, 4, classes, 0.8)
    result = solve(x, y, kernel=kernel, ridge=0.3)
    assert result.status == "certified" and certificate_of(result, x, y)
    kernels = result.kernel if isinstance(kernel, list) else [result.kernel]
    shares = result.kernel_weights if isinstance(kernel, list) else [1.0]
    matrix = sum(share * each(x, x) for share, each in zip(shares, kernels, strict=True))
    if classes == 2:
        point = result.weight, result.bias, result.multipliers
        assert certify(matrix + 0.3 * torch.eye(90), y, *point, kernel="precomputed", tol=2e-3)
    else:
        scores = matrix @ result.weight.T + result.bias
        shortfalls = (1 + scores - scores.gather(1, y[:, None])).scatter(1, y[:, None], 0)
        expected = shortfalls.clamp_min(0) * kept_rows(result, 90)[:, None]
        torch.testing.assert_close(0.3 * result.multipliers, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("by_gradient", [False, True])
def test_many_classes_minimise_the_squared_shortfalls_of_the_kept_rows(by_gradient):
    x, y = noisy(120, 5, 4, 1.0)
    weights, ridge, C = torch.linspace(0.5, 3, 120).double(), 0.8, 1.5
    with changed(always_by(Gradient) if by_gradient else {}):
        result = solve(x, y, C, ridge=ridge, sample_weight=weights, tol=1e-5)
    owners, gradients, shortfalls = constraints(x, y, result.weight, result.bias)
    kept = kept_rows(result, 120)
    stiffness = (weights * kept).numpy()[owners] / ridge

    def objective(model):
        weight, inside = model * (np.arange(24) % 6 < 5), np.maximum(1 - gradients @ model, 0)
        value = (weight @ weight + stiffness @ inside**2) / 2
        return value, weight - (stiffness * inside) @ gradients

    reference = minimize(objective, np.zeros(24), jac=True, tol=1e-10).x.reshape(4, 6)
    np.testing.assert_allclose(result.weight, reference[:, :5], atol=1e-3)

    costs = np.bincount(owners, np.maximum(shortfalls, 0) ** 2) / (2 * ridge)
    assert (costs < C).tolist() == kept.tolist() and not kept.all()
    stated = float(result.weight.square().sum()) / 2 + weights.numpy() @ np.minimum(costs, C)
    assert result.objective == pytest.approx(stated, rel=1e-4)


def test_the_certificate_needs_the_fits_own_ridge():
    x, y = noisy(80, 4, 3, 0.8)
    weights = torch.linspace(0, 3, 80)
    result = solve(x, y, ridge=0.5, sample_weight=weights)
    torch.testing.assert_close(result.ridge[1:], 0.5 / weights[1:].double())
    point = x, y, result.weight, result.bias, result.multipliers
    assert certify(*point, ridge=0.5, sample_weight=weights)
    assert certify(*point, ridge=result.ridge, sample_weight=weights)
    assert not certify(*point, ridge=0.5)
    assert not certify(*point, ridge=0.6, sample_weight=weights)
    assert not certify(*point, sample_weight=weights)


def test_a_vanishing_ridge_gives_the_hard_margin():
    x, y = blobs(90, spread=3.0)
    hard, soft = solve(x, y, 100.0), solve(x, y, 100.0, ridge=1e-8)
    assert (hard.ridge, soft.ridge, soft.status) == (0, 1e-8, "certified")
    torch.testing.assert_close(soft.weight, hard.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("C", [None, 4.0])
@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead, L01MKLHead])
def test_a_heads_ridge_is_at_unit_scale(kind, C):
    x, y = noisy(120, 6, 3, 1.0)
    head, scaled = (kind(6, 3, C=C, ridge=0.2).double().fit(size * x, y) for size in (1, 64))
    assert head.result.status == "certified" and certificate_of(head.result, x, y)
    torch.testing.assert_close(scaled(64 * x), head(x))
    assert len(head.result.support) > len(kind(6, 3, C=C, ridge=0).fit(x, y).result.support)


def test_the_estimator_passes_its_ridge_on():
    x, y = noisy(120, 6, 3, 1.0)
    spread = float((x - x.mean(0)).square().sum(1).mean())
    assert L01SVC(C=4, ridge=0.2).fit(x, y).head_.result.ridge == pytest.approx(0.2 * spread)
    assert L01SVC(C="cv", ridge=0.2).fit(x, y).head_.selection.ridge == pytest.approx(0.2)


@pytest.mark.parametrize("ridge", [-1, float("nan"), float("inf"), "cv", [0.1, 0.2]])
def test_a_bad_ridge_is_refused(ridge):
    with pytest.raises(ValueError, match="ridge must be"):
        solve(*blobs(), ridge=ridge)
    with pytest.raises(ValueError, match="ridge must be"):
        L01SVMHead(6, 3, ridge=ridge)


def test_the_papers_method_has_no_ridge():
    with pytest.raises(ValueError, match="no ridge"):
        solve(*blobs(classes=2), ridge=0.1, method="paper")
