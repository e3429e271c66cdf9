import numpy as np
import pytest
import torch
from sklearn.metrics import pairwise
from sklearn.svm import SVC

from tests.helpers import blobs
from torchl01 import certify, solve
from torchl01.kernels import Columns, Gaussian, Linear, Polynomial, Sigmoid


def rings(rows=200, seed=0):
    x = torch.randn(rows, 2, generator=torch.Generator().manual_seed(seed))
    return x, (x.norm(dim=1) > 1.2).long()


def test_kernels_agree_with_scikit_learn():
    x = blobs(30, 5)[0].double()
    centred = (x - x.mean(0)).numpy()
    expected = [
        (Gaussian(2.0), pairwise.rbf_kernel(x, gamma=1 / 8)),
        (Gaussian(factor=1), pairwise.rbf_kernel(x, gamma=1 / (5 * centred.var()))),
        (Linear(), pairwise.linear_kernel(centred)),
        (Polynomial(2, scale=2.0), pairwise.polynomial_kernel(centred, degree=2, gamma=0.25)),
        (Columns(Gaussian(1.0), 1, 3), pairwise.rbf_kernel(x[:, 1:3], gamma=0.5)),
    ]
    for kernel, matrix in expected:
        np.testing.assert_allclose(kernel.fitted(x)(x, x), matrix, atol=1e-6)


def test_the_sigmoid_kernel_is_the_positive_part_of_tanh():
    x = blobs(40, 5)[0].double()
    values, vectors = np.linalg.eigh(pairwise.sigmoid_kernel(x - x.mean(0), gamma=1 / 9, coef0=-1))
    positive = vectors * values.clip(0) @ vectors.T
    np.testing.assert_allclose(Sigmoid(scale=3.0).fitted(x)(x, x), positive, atol=5e-3)


def test_a_kernel_fit_is_the_hard_margin_svm_of_its_kept_rows():
    x, y = blobs(200, 3, 2, spread=0.8)
    result = solve(x.double(), y, 3.0, kernel=Gaussian(1.5), tol=1e-6)
    kept = np.setdiff1d(np.arange(200), result.dropped)
    svc = SVC(C=1e5, gamma=1 / 4.5, tol=1e-6, max_iter=10**6).fit(x[kept].numpy(), y[kept].numpy())
    scores = result.kernel(x.double(), x.double()) @ result.weight + result.bias
    assert result.status == "certified"
    assert len(result.dropped) > 0
    np.testing.assert_allclose(scores, svc.decision_function(x.numpy()), atol=2e-3)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_linear_kernel_gives_the_linear_answer_on_separable_data(classes):
    x, y = blobs(90, 6, classes, spread=3.0)
    linear, kernel = solve(x, y, 100.0), solve(x, y, 100.0, kernel="linear")
    torch.testing.assert_close(kernel.weight @ (x - x.mean(0)), linear.weight, atol=1e-3, rtol=0)


def test_a_matrix_and_a_function_give_the_modules_answer():
    x, y = rings()
    x, weights = x.double(), (torch.arange(200) % 7 > 0).double()

    def function(left, right):
        return torch.exp(-(left[:, None] - right).square().sum(-1) / 2)

    expected = solve(x, y, 5.0, kernel=Gaussian(1.0), sample_weight=weights)
    for given, kernel in (x, function), (function(x, x), "precomputed"):
        result = solve(given, y, 5.0, kernel=kernel, sample_weight=weights)
        torch.testing.assert_close(result.weight, expected.weight, atol=1e-3, rtol=0)
        assert not result.weight[::7].any()


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda a, b: torch.tanh(a @ b.T - 1), "indefinite"),
        (lambda a, b: a @ b.flip(1).abs().T, "not symmetric"),
        (lambda a, b: (a @ b.T).log(), "NaN or inf"),
        (lambda a, b: a, "must return a tensor of shape"),
        ("precomputed", "must be square"),
        (Columns("rbf", 0, 9), "up to column 9"),
        ([], "empty"),
    ],
)
def test_an_unusable_kernel_is_refused_with_the_reason(kernel, message):
    with pytest.raises(ValueError, match=message):
        solve(*rings(), kernel=kernel)


def test_past_the_budget_the_matrix_is_never_formed():
    x, y = rings(6000)
    largest = 0

    def spy(left, right):
        nonlocal largest
        largest = max(largest, len(left) * len(right))
        return Gaussian(1.0)(left, right)

    result = solve(x, y, 4.0, kernel=spy, memory_mb=16)
    assert result.status == "certified"
    assert 4 * largest <= 16 * 2**20 < 6000**2
    assert len(result.dropped) < 300


def test_a_working_set_beyond_the_budget_is_refused_with_the_way_out():
    x, y = blobs(3000, 30, 2, spread=0.0)
    with pytest.raises(MemoryError, match=r"\d+ rows .* raise memory_mb to \d+"):
        solve(x, y, 100.0, kernel=Gaussian(0.5), memory_mb=1)


@pytest.fixture(scope="module")
def mixed():
    x, y = rings(150)
    kernels = [Gaussian(0.3), Gaussian(1.0), Gaussian(8.0), Linear()]
    return x, y, solve(x, y, 5.0, kernel=kernels)


def test_kernel_weights_meet_the_papers_conditions(mixed):
    x, y, result = mixed
    shares = result.kernel_weights
    norms = torch.stack([result.weight @ kernel(x, x) @ result.weight for kernel in result.kernel])
    assert result.status == "certified"
    assert shares.sum() == pytest.approx(1)
    assert shares.min() == 0
    assert norms[shares > 0].min() > norms.max() * (1 - 2e-3)


def test_the_certificate_rejects_the_best_fit_for_other_kernel_weights(mixed):
    x, y, result = mixed

    def verdict(fit, shares):
        point = (fit.weight, fit.bias, fit.multipliers)
        return certify(x, y, *point, kernel=result.kernel, kernel_weights=shares)

    assert verdict(result, result.kernel_weights)
    even = solve(x, y, 5.0, kernel=lambda a, b: sum(k(a, b) for k in result.kernel) / 4)
    found = verdict(even, torch.full((4,), 0.25))
    assert found.residuals.feasibility < 1e-3 < found.residuals.stationarity
