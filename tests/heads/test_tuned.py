"""A default head is a certified SVM with a ridge, and a cost for each row."""

import pytest
import torch
from sklearn.svm import LinearSVC

from tests.helpers import accuracy, blobs, certificate_of, flipped
from torchl01 import FitWarning, L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV, certify
from torchl01.sklearn import L01SVC

TUNED = {
    "linear": L01SVMHead,
    "kernel": L01KernelHead,
    "mkl": L01MKLHead,
}


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("name", TUNED)
def test_it_is_certified_by_the_admm_and_gives_up_the_wrong_labels(name, classes):
    x, y = blobs(300, 20, classes, spread=1.3)
    given, wrong = flipped(y, 0.2)
    head = TUNED[name](20, classes).fit(x, given)
    result, found = head.result, certificate_of(head.result, x, given)
    assert result.status == "certified"
    assert found and found.objective == pytest.approx(result.objective)
    assert result.ridge.shape == (300,) and head.selection.ridge > 0
    assert wrong[result.dropped].sum() > 0.85 * max(wrong.sum(), len(result.dropped))
    assert not result.multipliers[result.dropped].any()


def test_it_is_scikit_learns_squared_hinge_svm_of_the_rows_that_it_keeps():
    x, y = blobs(400, 10, 2, spread=0.5)
    y = flipped(y, 0.2)[0]
    result = L01SVMHeadCV(10, 2).fit(x, y).result
    kept = torch.ones(400, dtype=torch.bool).index_fill(0, result.dropped, False)
    reference = LinearSVC(C=0.5, dual=False, intercept_scaling=1e3, tol=1e-10)
    reference.fit(x[kept], y[kept], 1 / result.ridge[kept].numpy())
    assert result.weight.tolist() == pytest.approx(reference.coef_[0], abs=2e-3)


def test_many_classes_on_many_rows_are_certified():
    x, y = blobs(2100, 64, 70, spread=0.3)
    result = L01SVMHeadCV(64, 70).fit(x, y).result
    assert result.status == "certified" and certificate_of(result, x, y)


def test_a_given_ridge_is_used_and_0_is_a_hard_margin():
    x, y = blobs(300, 20, spread=0.5)
    assert L01SVMHeadCV(20, 3, ridge=7.0).fit(x, y).selection.ridge == pytest.approx(7)
    result = L01SVMHeadCV(20, 3, ridge=0).fit(x, y).result
    assert certify(x, y, result.weight, result.bias, result.multipliers)


def test_max_iter_limits_the_admm_and_not_the_search():
    x, y = blobs(300, 20, spread=0.5)
    whole = L01SVMHeadCV(20, 3).fit(x, y)
    with pytest.warns(FitWarning, match="no certificate after 1 iterations"):
        short = L01SVMHeadCV(20, 3, max_iter=1, tol=1e-14).fit(x, y)
    assert short.selection == whole.selection


def test_the_order_of_the_rows_does_not_sway_the_search():
    x, y = blobs(400, 60, 8, spread=0.2)
    y = flipped(y, 0.3)[0]
    first, second = (L01SVMHeadCV(60, 8).fit(*rows) for rows in ((x, y), (x.flip(0), y.flip(0))))
    assert first.selection.C == second.selection.C
    assert (first.predict(x) == second.predict(x)).float().mean() > 0.99


def test_columns_in_mixed_units_are_certified_at_the_scale_that_the_result_names():
    x, y = blobs(300, 12, spread=0.8)
    assert L01SVMHeadCV(12, 3).fit(x, y).result.column_scale is None
    x = x * torch.logspace(-3, 3, 12)
    result = L01SVMHeadCV(12, 3).fit(x, y).result
    spreads = (x * result.column_scale).std(0)
    assert spreads.max() < 2.1 * spreads.min() and certificate_of(result, x, y)


@pytest.mark.parametrize(
    "head",
    [
        L01SVMHead(6, 3),
        L01SVMHead(6, 3, ridge=0),
        L01KernelHead(6, 3),
    ],
)
def test_a_fit_that_chose_its_own_c_gives_probabilities_of_the_true_class(head):
    x, y = blobs(1500, spread=1.2)
    head.fit(x, flipped(y, 0.2)[0])
    x, y = blobs(3000, spread=1.2, seed=1)
    assert head.predict_proba(x).amax(1).mean().item() == pytest.approx(
        accuracy(head, x, y), abs=0.05
    )


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        (blobs()[0], "pair"),
        (blobs(columns=5), r"features must have shape \(rows, 6\)"),
        ((blobs()[0], blobs()[1][1:]), r"labels must have shape \(90,\)"),
        ((blobs()[0] * torch.nan, blobs()[1]), "row 0 holds NaN"),
        (blobs(classes=4), "out of range at row 3"),
        ((blobs()[0], torch.full((90,), -100)), "no labelled row"),
    ],
)
def test_bad_trusted_rows_are_refused(validation, message):
    with pytest.raises(ValueError, match=f"validation.*{message}"):
        L01SVMHeadCV(6, 3).fit(*blobs(), validation=validation)


def test_trusted_rows_are_refused_with_a_number_for_c():
    with pytest.raises(ValueError, match="needs C=None"):
        L01SVMHead(6, 3, C=4.0).fit(*blobs(), validation=blobs(seed=1))


def test_the_searching_spellings_give_the_default_fit():
    x, y = blobs(150, spread=1.0)
    assert torch.equal(L01SVMHeadCV(6, 3).fit(x, y).weight, L01SVMHead(6, 3).fit(x, y).weight)
    assert torch.equal(L01KernelHead(6, 3, C="cv").fit(x, y)(x), L01KernelHead(6, 3).fit(x, y)(x))
    estimators = [L01SVC(C=C).fit(x, y) for C in (None, "cv")]
    assert (estimators[0].coef_ == estimators[1].coef_).all()
