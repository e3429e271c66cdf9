"""The gradient of a fit, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck

from tests.helpers import blobs, flipped
from torchl01 import FitWarning, L01SVMHead, solve, solve_batch

CASES = {
    "two classes": ((16, 3, 2), {}),
    "wide": ((6, 8, 2), {}),
    "three classes": ((12, 3, 3), {}),
    "a ridge and weights": ((16, 2, 2), {"ridge": 2.0, "sample_weight": torch.linspace(0, 2, 16)}),
    "a ridge and three classes": ((12, 2, 3), {"ridge": 0.5}),
}


def rows(shape, seed=0):
    x, y = blobs(*shape, spread=1.5, seed=seed)
    return x.double() + 3, flipped(y, 0.1, seed)[0]


@pytest.mark.parametrize("fit", [solve, solve_batch])
@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_finite_differences(case, fit):
    shape, options = CASES[case]
    x, y = rows(shape)

    def weights(x):
        result = fit(x, y, 4.0, **options)
        return result.weight, result.bias

    assert gradcheck(weights, x.requires_grad_(), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_each_problem_of_a_batch_passes_its_own(shared):
    (first, y), (second, _) = rows((10, 3, 2)), rows((10, 3, 2), seed=1)
    x = first if shared else torch.stack([first, second])
    labels, queries = torch.stack([y, y.roll(1)]), rows((4, 3, 2), seed=2)[0].requires_grad_()

    def scores(x, queries):
        return solve_batch(x, labels, [2.0, 30.0]).decision_function(queries)

    assert gradcheck(scores, (x.requires_grad_(), queries), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("fit", [solve, solve_batch])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_precomputed_kernel_passes_it_on(fit, classes):
    x, y = rows((9, 2, classes))

    def scores(x):
        kernel = torch.exp(-(x[:, None] - x).square().sum(2) / 4)
        return fit(kernel, y, 50.0, kernel="precomputed").decision_function(kernel / 2)

    assert gradcheck(scores, x.requires_grad_(), fast_mode=True, atol=1e-4)


def test_only_the_support_gets_a_gradient_in_float32_too():
    x, y = rows((60, 3, 2))
    gradients = []
    for features in x.clone().requires_grad_(), x.float().requires_grad_():
        result = solve(features, y, 2.0)
        (result.weight.square().sum() + result.bias).backward()
        assert features.grad.any(1).nonzero()[:, 0].tolist() == result.support.tolist()
        gradients.append(features.grad.double())
    assert len(result.dropped)
    torch.testing.assert_close(*gradients, rtol=0.02, atol=1e-3)


def test_equal_rows_share_the_gradient_of_one():
    x, y = rows((16, 3, 2))
    once, twice = x.clone().requires_grad_(), x.repeat(2, 1).requires_grad_()
    solve(once, y, 4.0).weight.sum().backward()
    solve(twice, y.repeat(2), 2.0).weight.sum().backward()
    torch.testing.assert_close(twice.grad, once.grad.repeat(2, 1) / 2, atol=1e-3, rtol=0)


def test_a_constant_fit_passes_zeros():
    x, y = rows((16, 3, 2))
    with pytest.warns(FitWarning, match="1 of 2 fits are constant"):
        batch = solve_batch(both := x.repeat(2, 1, 1).requires_grad_(), y, [4.0, 1e-9])
    (batch.weight.sum() + batch.bias.sum()).backward()
    assert both.grad[0].any() and not both.grad[1].any()


def test_nothing_is_recorded_unless_asked_for():
    x, y = rows((16, 3, 2))
    assert not solve(x, y).weight.requires_grad
    with torch.no_grad():
        assert not solve_batch(x.requires_grad_(), y).weight.requires_grad
    assert not L01SVMHead(3, 2, C=4.0).fit(x, y).result.weight.requires_grad
