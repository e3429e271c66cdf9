"""Labels that are skewed by a pattern, beside classes that are truly rare."""

import warnings

import pytest
import torch
from sklearn.linear_model import LogisticRegression

from tests.helpers import accuracy, blobs, certificate_of, flipped
from torchl01 import L01KernelHead, L01SVMHead, L01SVMHeadCV, audit_labels
from torchl01.noise.skew import skew_correction


def with_a_fallback_label(classes):
    """A rule gives label 0 to a whole region, whatever the class."""
    x, y = blobs(1800, 20, classes, spread=0.9)
    x = torch.cat([x, blobs(1800, 1, spread=0.0, seed=3)[0]], 1)
    return x, torch.where(x[:, -1] > 0.2, 0, y), y


def sized(sizes, columns, spread, seed=0):
    x, y = blobs(len(sizes) * max(sizes), columns, len(sizes), spread, seed)
    used = torch.arange(len(y)) // len(sizes) < torch.tensor(sizes)[y]
    return x[used], y[used]


def test_a_label_that_rules_fall_back_on_is_not_learnt_as_a_large_class():
    x, given, true = with_a_fallback_label(6)
    rival = LogisticRegression().fit(x[:1200], given[:1200]).score(x[1200:], true[1200:])
    head = L01SVMHeadCV(21, 6).fit(x[:1200], given[:1200])
    assert accuracy(head, x[1200:], true[1200:]) > rival + 0.05
    wrong = given != true
    disputed = LogisticRegression().fit(x, given).predict(x) != given.numpy()
    assert wrong[audit_labels(x, given).index].sum() > 2 * wrong[disputed].sum()


@pytest.mark.parametrize("kind", [L01SVMHeadCV, lambda *shape: L01KernelHead(*shape, C="cv")])
def test_trusted_rows_undo_a_skew_that_two_classes_cannot_show(kind):
    x, given, true = with_a_fallback_label(2)
    rows, checked, test = slice(600), slice(600, 700), slice(700, None)
    alone = kind(21, 2).fit(x[rows], given[rows])
    told = kind(21, 2).fit(x[rows], given[rows], validation=(x[checked], true[checked]))
    assert certificate_of(told.result, x[:700], told.result.labels)
    assert accuracy(told, x[test], true[test]) > accuracy(alone, x[test], true[test]) + 0.03


def test_nearly_even_shares_are_evened_and_a_long_tail_is_left_alone():
    near, tail = torch.tensor([0.3, 0.26, 0.24, 0.2]), (3 * torch.linspace(0, 1, 10)).softmax(0)
    evened = skew_correction(near, near, 0 * near, expected_error=0.1, noisy=False)
    torch.testing.assert_close(near * evened.offsets.exp(), torch.full((4,), 0.25))
    assert not skew_correction(near, near, 0 * near, expected_error=0.4, noisy=False).offsets.any()
    left = skew_correction(tail, tail, 0 * tail, expected_error=0.1, noisy=False)
    assert left.offsets.abs().max() < 1e-6 and left.cost_factor == evened.cost_factor == 1


@pytest.mark.parametrize("sizes", [[800, 400, 200, 100, 60, 40], [1000, 120, 120, 120, 120, 120]])
def test_true_imbalance_among_overlapping_classes_is_not_corrected_away(sizes):
    train, test = sized(sizes, 10, 0.4), sized([4 * size for size in sizes], 10, 0.4, seed=1)
    rival = LogisticRegression().fit(*train).score(*test)
    assert accuracy(L01SVMHeadCV(10, 6).fit(*train), *test) > rival - 0.015


@pytest.mark.parametrize("kind", [L01SVMHead, L01SVMHeadCV])
def test_a_rare_class_far_from_the_others_is_learnt_but_not_its_stray_row(kind):
    x, y = sized([300, 300, 300, 25], 20, 1.0)
    x[y == 3] += 15
    stray = int((y == 3).nonzero()[0])
    x[stray] *= -1e3
    head = kind(20, 4).fit(x, y)
    assert [row for row in head.result.dropped.tolist() if y[row] == 3] == [stray]
    assert (head.predict(x[y == 3]) == 3).sum() == 24


def test_a_clean_rare_class_raises_few_alarms():
    labels = (torch.arange(20_000) < 50).long()
    x = blobs(20_000, 10, spread=0.0)[0] + 3.5 * torch.eye(10)[0] * labels[:, None]
    assert audit_labels(x, labels).error_probability.sum() < 25


def test_errors_that_outnumber_a_rare_class_are_found():
    x, y = sized([3000, 40], 64, 0.6)
    given, wrong = flipped(y, 0.025)
    assert (audit_labels(x, given).error_probability[wrong] > 0.5).float().mean() > 0.8


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_a_few_massive_columns_are_evened_out(size):
    x, y = blobs(400, 110, 10, spread=0.5)
    sizes = torch.ones(110).index_fill(0, torch.arange(3), size)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = L01SVMHead(110, 10).fit(x * sizes, y).result
    assert result.status == "certified"
    assert (sizes * result.column_scale).max() < 20
