import pytest
import torch

from tests.helpers import HEADS, accuracy, blobs
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, audit_labels, solve
from torchl01.data import limits
from torchl01.sklearn import L01SVC


def no_storage(*shape):
    return torch.zeros(()).expand(shape)


@pytest.mark.parametrize("fit", [solve, audit_labels])
@pytest.mark.parametrize(("shape", "what"), [((10**12, 4), "rows"), ((4, 10**12), "columns")])
def test_too_many_rows_or_columns_are_refused_unread(fit, shape, what):
    with pytest.raises(ValueError, match=f"{what}.* over the limit"):
        fit(no_storage(*shape), no_storage(shape[0]))


@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize(
    ("shape", "what"),
    [((10**12, 2), "columns"), ((4, 10**12), "classes"), ((10**6, 10**6), "weights")],
)
def test_a_head_too_large_is_refused_before_it_allocates(kind, shape, what):
    with pytest.raises(ValueError, match=f"{what}.* over the limit"):
        kind(*shape)


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize("columns", [10, 500])
def test_prices_are_not_classes(columns):
    x = blobs(600, columns)[0]
    prices = (3e4 + 3e3 * x[:, 0]).round().clamp_min(0)
    for fit in solve, audit_labels, lambda x, y: L01SVC().fit(x.numpy(), y.numpy()):
        with pytest.raises(ValueError, match="regression target"):
            fit(x, prices)
    with pytest.raises(ValueError, match="regression target"):
        solve(x, prices + 0.5)


@pytest.mark.parametrize("kind", HEADS)
def test_ranks_of_a_target_are_not_classes_either(kind):
    x = blobs(600, 10)[0]
    with pytest.raises(ValueError, match="regression target"):
        kind(10, 600).fit(x, x[:, 0].argsort().argsort())


def test_one_row_for_each_class_is_fitted_on_wide_features():
    x, y = blobs(210, 64, 210)
    assert accuracy(L01SVMHead(64, 210).fit(x, y), *blobs(210, 64, 210, seed=1)) > 0.95


@pytest.mark.parametrize(
    "head", [L01SVMHead(4, 5000), L01KernelHead(4, 5000, C=1.0), L01MKLHead(4, 5000)]
)
def test_classes_that_cannot_fit_in_memory_are_refused(head, monkeypatch):
    monkeypatch.setattr(limits, "_memory_of", lambda device: 1e9)
    with pytest.raises(MemoryError, match="5,000 classes needs over .* GB, and cpu has only 1.0"):
        head.fit(*blobs(10_000, 4, 5000))
