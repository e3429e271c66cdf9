"""The label model's parts against scikit-learn, autograd and brute force."""

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression

from tests.helpers import blobs, flipped
from torchl01.data.ranks import Ranks
from torchl01.data.scaling import ScaledRows
from torchl01.linalg.lbfgs import minimise
from torchl01.noise import linear_fit
from torchl01.noise.calibration import HeldOutScores, calibrate
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.discriminant import fit_discriminant
from torchl01.noise.softmax import fit_softmax
from torchl01.noise.weighted_rows import Folds


def unit_rows(rows=400, columns=8, classes=4, spread=0.7):
    x, y = blobs(rows, columns, classes, spread)
    x = (
        x.double()
        @ torch.randn(columns, columns, generator=torch.Generator().manual_seed(5)).double()
    )
    x -= x.mean(0)
    return x / x.square().sum(1).mean().sqrt(), y


def folds_of(x, y, weights=None):
    weights = x.new_ones(1, len(x)) if weights is None else weights
    return Folds(
        clipped=ClippedRows(ScaledRows(x, Ranks())),
        labels=y,
        classes=int(y.max()) + 1,
        weights=weights,
    )


def test_lbfgs_solves_an_ill_conditioned_quadratic():
    root = torch.randn(30, 30, generator=torch.Generator().manual_seed(0)).double()
    hessian, target = root @ root.T + torch.diag(torch.logspace(0, 5, 30)), root[0]

    def evaluate(point):
        return point @ hessian @ point / 2 - target @ point, hessian @ point - target

    start, diagonal = 0 * target, hessian.diagonal()
    point, values = minimise(evaluate, lambda g: g / diagonal, start, evaluate(start), 1e-14, 200)
    torch.testing.assert_close(point, torch.linalg.solve(hessian, target), atol=1e-6, rtol=0)
    assert values == sorted(values, reverse=True)


def test_without_noise_each_fold_is_logistic_regression_on_its_rows(monkeypatch):
    monkeypatch.setattr(linear_fit, "_TOLERANCE", 1e-12)
    x, y = unit_rows()
    weights = torch.rand(2, 400, generator=torch.Generator().manual_seed(1)).double()
    weights[0, :100] = 0
    folds = folds_of(x, y, weights)
    models = fit_softmax(folds, C=5.0, noise=None, start=folds.prior_model(), max_steps=200)
    for model, shares in zip(models, weights, strict=True):
        reference = LogisticRegression(C=5, tol=1e-10, max_iter=2000).fit(x, y, shares)
        found = folds.clipped.scores(model).T.softmax(1)
        torch.testing.assert_close(
            found, torch.tensor(reference.predict_proba(x)), atol=1e-4, rtol=0
        )


def test_with_noise_the_fit_is_stationary_for_the_corrected_likelihood(monkeypatch):
    monkeypatch.setattr(linear_fit, "_TOLERANCE", 1e-13)
    x, y = unit_rows()
    y, noise = flipped(y, 0.3)[0], (0.7 * torch.eye(4) + 0.3 * torch.eye(4).roll(1, 1)).double()
    folds = folds_of(x, y)
    model = fit_softmax(folds, C=5.0, noise=noise[None], start=folds.prior_model(), max_steps=300)
    model = model[0].requires_grad_()
    shares = (x @ model[:, :-1].T + model[:, -1]).softmax(1) @ noise
    objective = model[:, :-1].square().sum() / 10 - shares[range(400), y].log().sum()
    assert torch.autograd.grad(objective, model)[0].abs().max() < 1e-3


def test_without_a_ridge_the_discriminant_is_scikit_learns():
    x, y = unit_rows()
    folds = folds_of(x, y)
    model = (
        fit_discriminant(folds, C=1e9, noise=None, model=folds.prior_model()) + folds.prior_model()
    )
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(x, y).predict_proba(x)
    found = folds.clipped.scores(model[0]).T.softmax(1)
    torch.testing.assert_close(found, torch.tensor(expected), atol=1e-3, rtol=0)


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_a_sweep_is_a_product_with_scaled_rows_and_its_transpose(offset):
    x = blobs(300, 5)[0].double() + offset
    x[7] += 1e3
    gain = torch.tensor([1.0, 2.0, 0.5, 1.0, 3.0]).double()
    clipped = ClippedRows(ScaledRows(x, Ranks()), gain)
    assert (clipped.shrink < 1).nonzero().tolist() == [[7]]
    rows = torch.nn.functional.pad(
        (x - clipped.mean) * clipped.gain * clipped.shrink[:, None], (0, 1), value=1
    )
    model = torch.randn(2, 3, 6, generator=torch.Generator().manual_seed(0)).double()
    sweep = clipped.sweep(model)
    for part, scores in sweep:
        torch.testing.assert_close(scores, model @ rows[part].T)
        sweep.add(scores)
    torch.testing.assert_close(sweep.total(), model @ rows.T @ rows)


def test_calibration_recovers_the_scale_and_the_noise_that_made_the_labels():
    generator = torch.Generator().manual_seed(0)
    scores = 2 * torch.randn(3, 20_000, generator=generator)
    noise = torch.tensor([[0.7, 0.3, 0.0], [0.0, 1.0, 0.0], [0.1, 0.1, 0.8]])
    labels = torch.multinomial((2.5 * scores.T).softmax(1) @ noise, 1, generator=generator)[:, 0]
    rows = HeldOutScores(
        scores=scores[None],
        log_prior=torch.zeros(3),
        labels=labels,
        weights=torch.ones(20_000),
        ranks=Ranks(),
    )
    found = calibrate(rows, noisy=True, start=[1.0], rounds=50)
    assert found.scales.item() == pytest.approx(2.5, rel=0.15)
    shares = found.smoothed / found.smoothed.sum(1, keepdim=True)
    torch.testing.assert_close(shares, noise, atol=0.025, rtol=0)
