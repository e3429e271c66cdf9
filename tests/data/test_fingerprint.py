import pytest
import torch

from tests.helpers import blobs
from torchl01.data.fingerprint import Fingerprint

X = blobs(3000, 200)[0]


def swapped(x, dim):
    order = torch.arange(x.shape[dim])
    order[[3, 7]] = order[[7, 3]]
    return x.index_select(dim, order)


def one_bit_changed(x):
    x = x.clone()
    x[5, 5] = x[5, 5].nextafter(torch.tensor(torch.inf))
    return x


def matches(other, **options):
    return Fingerprint.of([X]).matches(Fingerprint.of([other]), **options)


@pytest.mark.parametrize(
    "same", [X.clone(), X.T.contiguous().T, X.double(), X.half(), X.bfloat16()]
)
def test_layout_and_precision_do_not_count_as_a_change(same):
    assert matches(same)


@pytest.mark.parametrize("other", [swapped(X, 0), swapped(X, 1), -X, X[1:], (1.1 * X).bfloat16()])
@pytest.mark.parametrize("exactly", [True, False])
def test_order_sign_shape_and_scale_do(other, exactly):
    assert not matches(other, exactly=exactly)


def test_one_bit_counts_only_in_an_exact_comparison():
    assert not matches(one_bit_changed(X))
    assert matches(one_bit_changed(X), exactly=False)


def test_a_fingerprint_matches_itself_whatever_the_values():
    odd = [
        torch.tensor([torch.nan, torch.inf]),
        torch.zeros(0, 3),
        torch.tensor(True),
        torch.zeros(4),
    ]
    assert Fingerprint.of(odd).matches(Fingerprint.of(odd))
