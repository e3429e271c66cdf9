"""Untuned heads beside scikit-learn's, on the kinds of data that defeat a fixed C or one scale."""

import warnings
from functools import partial

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from tests.helpers import HEADS, accuracy, blobs, flipped
from torchl01 import FitWarning, L01KernelHead, L01SVMHead, L01SVMHeadCV, certify

LINEAR = [L01SVMHead, partial(L01SVMHead, ridge=0)]


def halves(x, y):
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    return [(x[rows], y[rows]) for rows in order.chunk(2)]


def weak_unequal_classes():
    x, y = blobs(6000, 8, 9, spread=0.4)
    used = torch.rand(6000, generator=torch.Generator().manual_seed(1)) < 0.8**y
    return halves(x[used], y[used])


def low_rank():
    x, y = blobs(1200, 5, 6, spread=1.0)
    return halves(x @ torch.randn(5, 400, generator=torch.Generator().manual_seed(1)), y)


def signal_in_a_faint_direction():
    x, y = blobs(1200, 6, 3, spread=1.5)
    return halves(x + 30 * torch.randn(1200, 1, generator=torch.Generator().manual_seed(1)), y)


@pytest.mark.parametrize("kind", LINEAR)
@pytest.mark.parametrize("make", [weak_unequal_classes, low_rank, signal_in_a_faint_direction])
def test_a_linear_head_keeps_up_with_logistic_regression(kind, make):
    (x, y), test = make()
    rival = LogisticRegression(max_iter=2000).fit(x, y).score(*test)
    assert accuracy(kind(x.shape[1], int(y.max()) + 1).fit(x, y), *test) > rival - 0.03


def test_the_kernel_head_keeps_up_with_svc_on_a_curved_problem():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(3000, 5, generator=generator)
    curve = (2 * x[:, 0]).sin() + x[:, 1] * x[:, 2] + 0.4 * torch.randn(3000, generator=generator)
    (x, y), test = halves(x, (curve > 0).long())
    assert accuracy(L01KernelHead(5, 2).fit(x, y), *test) > SVC().fit(x, y).score(*test) - 0.02


@pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
@pytest.mark.parametrize("kind", LINEAR)
def test_a_rare_label_that_levels_off_is_not_taken_for_a_noisy_class(kind):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(6000, 1, generator=generator) ** 3
    y = torch.rand(6000, generator=generator) < 0.02 + 0.25 * (4 * x[:, 0] - 4).sigmoid()
    (x, y), test = halves(x, y.long())
    assert accuracy(kind(1, 2).fit(x, y), *test) > (test[1] == 0).float().mean() - 0.025


def test_a_kernel_head_is_certified_on_many_equal_rows():
    x, y = blobs(900, 3, 4, spread=2.0)
    head = L01KernelHead(3, 4).fit(x.sign(), y)
    assert head.result.status == "certified"


@pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("seed", range(3))
def test_without_signal_a_head_is_no_worse_than_the_commonest_class(kind, seed):
    x = blobs(2000, 10, spread=0.0, seed=seed)[0]
    shares = torch.tensor([0.04, 0.8, 0.04, 0.07, 0.05])
    y = torch.multinomial(shares, 2000, True, generator=torch.Generator().manual_seed(seed + 9))
    (x, y), test = halves(x, y)
    assert accuracy(kind(10, 5).fit(x, y), *test) > (test[1] == 1).float().mean() - 0.03


@pytest.mark.parametrize("kind", HEADS)
def test_systematic_noise_is_not_learnt_and_is_reported(kind):
    x, y = blobs(900, 100, 3, spread=0.3)
    given = torch.where(y == 0, flipped(y, 0.35)[0], y)
    head, test = kind(100, 3).fit(x, given), blobs(3000, 100, 3, spread=0.3, seed=1)
    assert accuracy(head, *test) > LogisticRegression(C=0.03).fit(x, given).score(*test) + 0.01
    true = torch.bincount(3 * y + given, minlength=9).view(3, 3) / 300
    torch.testing.assert_close(head.noise_matrix, true, atol=0.06, rtol=0)


def test_the_noise_matrix_belongs_to_the_last_fit_that_chose_its_cost():
    x, y = blobs()
    head = L01SVMHeadCV(6, 4)
    assert head.noise_matrix is None
    assert head.fit(x, y).noise_matrix[3].tolist() == [0, 0, 0, 1]
    head.load_state_dict(head.state_dict())
    assert head.noise_matrix is None
    assert L01SVMHead(6, 3, C=2.0).fit(x, y).noise_matrix is None


@pytest.mark.parametrize("classes", [2, 4])
def test_a_ridge_of_0_is_the_hard_margin_svm_of_the_rows_that_it_keeps(classes):
    x, y = blobs(400, 10, classes, spread=0.6)
    y = flipped(y, 0.2)[0]
    head = L01SVMHead(10, classes, ridge=0).fit(x, y)
    result = head.result
    assert certify(x, y, result.weight, result.bias, result.multipliers, result.C)
    if classes == 2:
        kept = torch.ones(400, dtype=torch.bool).index_fill(0, result.dropped, False)
        reference = SVC(kernel="linear", C=1e4, tol=1e-6).fit(x[kept], y[kept])
        assert result.weight.tolist() == pytest.approx(reference.coef_[0], abs=0.02)


FAR_ROW_HEADS = {
    **{kind.__name__: lambda kind=kind: kind(6, 3) for kind in HEADS},
    "given C": lambda: L01SVMHead(6, 3, C=4.0),
    "kernel, given C": lambda: L01KernelHead(6, 3, C=4.0),
    "linear kernel": lambda: L01KernelHead(6, 3, "linear"),
    "polynomial kernel": lambda: L01KernelHead(6, 3, "poly"),
}


@pytest.mark.filterwarnings("ignore:no certificate")
@pytest.mark.parametrize("name", FAR_ROW_HEADS)
@pytest.mark.parametrize("size", [1e3, 1e6])
def test_far_rows_do_not_set_the_scale(name, size):
    x, y = blobs(200, spread=2.0)
    x[0] *= size
    x[77, 2] = -size
    head = FAR_ROW_HEADS[name]().fit(x, y)
    test = blobs(600, spread=2.0, seed=1)
    if head.C is None:
        assert head.result.status == "certified"
    without = FAR_ROW_HEADS[name]().fit(*blobs(200, spread=2.0))
    assert accuracy(head, *test) > accuracy(without, *test) - (0.02 if head.C is None else 0.07)


def with_huge_column(size, seed):
    x, y = blobs(300, spread=2.0, seed=seed)
    noise = torch.randn(300, 1, generator=torch.Generator().manual_seed(seed + 7))
    return torch.cat([x, size * noise], 1), y


@pytest.mark.filterwarnings("error::torchl01.FitWarning")
@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("size", [1e2, 1e4, 1e6])
def test_a_huge_column_does_not_drown_the_others(kind, size):
    head = kind(7, 3).fit(*with_huge_column(size, 0))
    assert head.result.status == "certified"
    loaded = kind(7, 3)
    loaded.load_state_dict(head.state_dict())
    assert accuracy(loaded, *with_huge_column(size, 1)) > 0.93


@pytest.mark.parametrize("head", [L01SVMHead(7, 3, C=4.0), L01KernelHead(7, 3, C=4.0)])
def test_a_fit_that_must_take_a_huge_column_at_face_value_says_so(head):
    with pytest.warns(FitWarning) as caught:
        head.fit(*with_huge_column(1e4, 0))
    assert any("far larger than others" in str(each.message) for each in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        head.fit(*with_huge_column(1.0, 0))
