import numpy as np
import pytest
import torch
from sklearn.svm import SVC

from tests.helpers import blobs
from tests.reference import kkt_error
from torchl01 import certify, solve


@pytest.fixture(scope="module", params=[2, 4])
def fit(request):
    x, y = blobs(200, 6, request.param, spread=0.7)
    return x, y, solve(x, y)


def test_it_repeats_the_verdict_of_a_fit(fit):
    x, y, result = fit
    found = certify(x, y, result.weight, result.bias, result.multipliers)
    assert found.certified
    assert found.residuals == pytest.approx(result.residuals, abs=1e-9)
    assert found.objective == pytest.approx(result.objective)
    assert torch.equal(found.support, result.support)


def test_it_accepts_another_solvers_answer():
    x, y = blobs(100, 5, 2, spread=3.0)
    svc = SVC(kernel="linear", C=1e5, tol=1e-6, max_iter=10**6).fit(x.numpy(), y.numpy())
    multipliers = np.zeros(100)
    multipliers[svc.support_] = np.abs(svc.dual_coef_[0])
    assert certify(x, y, svc.coef_[0], svc.intercept_[0], multipliers)


def test_it_rejects_a_perturbed_weight_as_nnls_does(fit):
    x, y, result = fit
    weight = result.weight + 0.02 * torch.randn(result.weight.shape, generator=torch.Generator())
    assert not certify(x, y, weight, result.bias, result.multipliers)
    assert kkt_error(x, y, weight, result.bias) > 1e-2


def test_each_residual_catches_its_own_fault(fit):
    x, y, result = fit

    def residuals(bias=result.bias, multipliers=result.multipliers):
        found = certify(x, y, result.weight, bias, multipliers)
        assert not found
        return found.residuals

    assert residuals(multipliers=2 * result.multipliers).stationarity > 0.5
    assert residuals(bias=result.bias + 0.05 * result.bias.sign()).feasibility > 0.04
    one_sided = result.multipliers.clone()
    one_sided[y == 0] = 0
    assert residuals(multipliers=one_sided).balance > 0.01
    negative = result.multipliers.clone()
    negative[result.dropped[0]] = -1.0
    assert residuals(multipliers=negative).complementarity > 0.01


def test_tiny_weights_get_no_easier_check():
    x, y = blobs(100, 5, 2, spread=3.0)
    result = solve(x * 1e6, y)
    assert certify(x * 1e6, y, result.weight, result.bias, result.multipliers)
    assert not certify(x * 1e6, y, result.weight, result.bias, 0 * result.multipliers)


def test_a_constant_classifier_is_not_certified():
    x, y = blobs(20, 3, 2)
    assert not certify(x, y, torch.zeros(3), 1.0, torch.zeros(20))
