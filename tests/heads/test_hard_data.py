"""On awkward data a head's status is true of what it stores, and its accuracy does not collapse."""

import warnings
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from tests.helpers import HEADS, accuracy, blobs, certificate_of, flipped
from torchl01 import FitWarning, L01KernelHead, L01SVMHead, audit_labels

ROWS = 240


def spoilt(fault, seed, columns, classes):
    """Features, labels, and the features before they were spoilt. The first ROWS are to fit on."""
    generator = torch.Generator().manual_seed(seed)
    shares = (30.0 if fault == "long tail" else 1.0) ** -torch.linspace(0, 1, classes)
    y = torch.multinomial(shares, ROWS + 1500, True, generator=generator)
    y[:classes] = torch.arange(classes)
    centres = torch.randn(classes, columns, generator=generator) / columns**0.5
    x = torch.randn(len(y), columns, generator=generator)
    x += centres[y] * (0.4 if fault == "weak signal" else 2.5)
    if fault == "heavy tails":
        x *= torch.randn(len(y), 1, generator=generator).exp()
    clean, size = x.clone(), 10.0 ** (3 + seed % 6)
    if fault == "outlying rows":
        x[classes : classes + 3] *= size
    elif fault == "outlying cells":
        x[classes, 0], x[classes + 1, 1] = size, -9999
    elif fault == "huge column":
        x[:, 0] *= size
    elif fault == "mixed units":
        x *= torch.logspace(-3, 3, columns)
    elif fault == "offset":
        x += 1e4
    return x, y, clean


FAULTS = [
    *("outlying rows", "outlying cells", "huge column", "mixed units", "offset"),
    *("long tail", "heavy tails", "weak signal"),
]


def assert_status_is_true_of_the_buffers(head, x, y):
    result = head.result
    if result.status != "certified":
        return
    scores, multipliers = head(x.double()), result.multipliers
    if multipliers.ndim == 1:
        multipliers = torch.stack([multipliers, multipliers], 1)
    private = multipliers * torch.as_tensor(result.ridge).reshape(-1, 1)
    margins = (scores.gather(1, y[:, None]) - scores + private).scatter(1, y[:, None], 1).amin(1)
    assert margins.index_fill(0, result.dropped, 1).min() > 1 - 2e-3
    if isinstance(head, L01SVMHead):
        weight, bias = (each.diff(dim=0)[0] if len(each) == 2 else each for each in head._weights())
        assert certificate_of(replace(result, weight=weight, bias=bias), x, y)


@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("fault", FAULTS)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 99), st.sampled_from([5, 12]), st.sampled_from([3, 2, 5]))
def test_a_default_head_stays_near_logistic_regression(kind, fault, seed, columns, classes):
    x, y, clean = spoilt(fault, seed, columns, classes)
    rival = LogisticRegression().fit(clean[:ROWS].numpy(), y[:ROWS].numpy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        head = kind(columns, classes).fit(x[:ROWS], y[:ROWS])
    assert_status_is_true_of_the_buffers(head, x[:ROWS], y[:ROWS])
    floor = rival.score(clean[ROWS:].numpy(), y[ROWS:].numpy()) - 0.08
    assert accuracy(head, x[ROWS:], y[ROWS:]) > floor


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", HEADS)
def test_mixed_units_need_no_warning(kind):
    x, y, _ = spoilt("mixed units", 0, 12, 3)
    assert kind(12, 3).fit(x[:ROWS], y[:ROWS]).result.status == "certified"


@pytest.mark.parametrize("sizes", [[300, 300], [570, 15, 15]])
def test_noisy_labels_in_very_few_groups_are_fitted(sizes):
    x, y = blobs(600, spread=3.0)
    groups = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    assert accuracy(L01SVMHead(6, 3).fit(x, flipped(y, 0.2)[0], groups=groups), x, y) > 0.95


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_features_without_signal_accuse_no_rare_class(spread):
    audit = audit_labels(1 + spread * blobs(200, spread=0.0)[0], torch.arange(200) % 5 == 0)
    assert audit.error_probability.max() < 0.8


def test_one_huge_column_among_many_weights_is_certified_in_few_iterations():
    x, y, _ = spoilt("huge column", 3, 40, 12)
    result = L01SVMHead(40, 12).fit(x[:600], y[:600]).result
    assert result.status == "certified" and result.n_iter < 20


def test_a_default_fit_that_is_cut_short_is_near_the_whole_one():
    x, y, _ = spoilt("none", 0, 12, 5)
    with pytest.warns(FitWarning, match="no certificate"):
        short = L01SVMHead(12, 5, max_iter=1, tol=1e-9).fit(x[:ROWS], y[:ROWS])
    assert accuracy(short, x, L01SVMHead(12, 5).fit(x[:ROWS], y[:ROWS]).predict(x)) > 0.95


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
def test_a_given_c_warns_of_many_far_rows(kind):
    x, y, _ = spoilt("none", 0, 12, 3)
    x[:30] *= 100
    with pytest.warns(FitWarning, match="12% of the rows lie very far"):
        kind(12, 3, C=4.0).fit(x[:ROWS], y[:ROWS])


def test_one_far_row_with_a_wrong_label_does_not_set_the_temperature():
    x, y, _ = spoilt("none", 0, 12, 3)
    head = L01SVMHead(12, 3).fit(x[:ROWS], y[:ROWS])
    expected = head.calibrate(x[ROWS:], y[ROWS:]).temperature
    x[-1], y[-1] = 1e4 * x[-1], (head.predict(x[-1]) + 1) % 3
    assert head.calibrate(x[ROWS:], y[ROWS:]).temperature / expected < 1.2
