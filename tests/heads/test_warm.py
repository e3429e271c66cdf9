"""A default head's warm start keeps its costs while labels stay and features barely move."""

import pytest
import torch

from tests.helpers import HardMarginHead, blobs, flipped
from torchl01 import L01SVMHead, L01SVMHeadCV, certify


def fitted(classes=3, kind=L01SVMHead):
    """With an ignored row, and for many classes an absent one."""
    x, y = blobs(300, 20, classes, spread=0.5)
    y = flipped(y, 0.15)[0] + (classes > 2)
    y[5] = -100
    drift = torch.randn(x.shape, generator=torch.Generator().manual_seed(3))
    return kind(20, classes + (classes > 2)).fit(x, y), x, y, drift


@pytest.mark.parametrize("classes", [2, 3])
def test_after_a_small_drift_it_solves_for_the_same_costs(classes):
    head, x, y, drift = fitted(classes)
    cold, noise, moved = head.result, head.noise_matrix, x + 0.02 * drift
    warm = head.fit(moved, y, warm_start=True).result
    assert warm.status == "certified" and certify(moved, y, warm)
    assert head.noise_matrix is noise
    torch.testing.assert_close(warm.costs, cold.costs)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_cv_head_keeps_its_choices_and_fits_the_moved_rows(classes):
    head, x, y, drift = fitted(classes, L01SVMHeadCV)
    chosen, moved = head.selection, x + 0.02 * drift
    cold = L01SVMHeadCV(20, head.num_classes).fit(moved, y)
    assert head.fit(moved, y, warm_start=True).selection is chosen
    assert (head.predict(moved) == cold.predict(moved)).float().mean() > 0.95
    assert torch.cosine_similarity(head.weight.flatten(), cold.weight.flatten(), dim=0) > 0.95


def test_a_search_that_learnt_nothing_is_not_kept():
    (x, y), signal = blobs(900, 24, spread=0.0), 3 * torch.eye(24)[torch.arange(900) % 3]
    warm = L01SVMHeadCV(24, 3).fit(x, y).fit(x + signal, y, warm_start=True)
    assert torch.equal(warm.weight, L01SVMHeadCV(24, 3).fit(x + signal, y).weight)


@pytest.mark.parametrize("kind", [L01SVMHead, HardMarginHead])
@pytest.mark.parametrize("change", ["features", "a label", "weights", "rows", "reloaded"])
def test_otherwise_it_is_a_cold_fit(change, kind):
    head, x, y, drift = fitted(kind=kind)
    weights = torch.linspace(1, 2, 300) if change == "weights" else None
    if change == "features":
        x = x + drift
    elif change == "a label":
        row = head.result.dropped[0]
        y[row] = y[row] % 3 + 1
    elif change == "rows":
        x, y = x[:-1], y[:-1]
    elif change == "reloaded":
        head.load_state_dict(head.state_dict())
    cold = kind(20, 4).fit(x, y, weights)
    assert torch.equal(head.fit(x, y, weights, warm_start=True).weight, cold.weight)
    assert torch.equal(head.noise_matrix, cold.noise_matrix)
