import pytest
import torch

from tests.helpers import accuracy, blobs, flipped
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV
from torchl01.data.folds import assign_folds


def test_folds_are_stratified_and_a_lone_row_is_never_held_out():
    labels = torch.tensor([0] * 30 + [1] * 7 + [2] + [3] * 2)
    numbers = assign_folds(labels, 3)
    assert numbers[37] == -1
    for label in 0, 1, 3:
        counts = numbers[labels == label].bincount(minlength=3)
        assert counts.max() - counts.min() <= 1


def test_noisy_held_out_rows_reject_a_cost_that_memorises():
    x, y = blobs(600, 200, spread=0.25)
    noisy, test = flipped(y, 0.3)[0], blobs(3000, 200, spread=0.25, seed=1)
    chosen = L01SVMHeadCV(200, 3, Cs=[1.0, 1000.0]).fit(x, noisy)
    assert chosen.selection.C == 1
    assert set(chosen.selection.scores) == {1, 1000}
    assert accuracy(chosen, *test) > accuracy(L01SVMHead(200, 3, 1000.0).fit(x, noisy), *test) + 0.1


@pytest.mark.parametrize("spread", [0.1, 0.3, 0.6])
def test_the_default_search_does_as_well_as_a_wide_grid(spread):
    x, y = blobs(600, 50, spread=spread)
    walked, grid = (
        L01SVMHeadCV(50, 3, Cs).fit(x, y) for Cs in (None, torch.logspace(-3, 3, 13).tolist())
    )
    assert max(walked.selection.scores.values()) > max(grid.selection.scores.values()) - 0.005


@pytest.mark.parametrize("kind", [L01KernelHead, L01MKLHead])
def test_kernel_heads_choose_among_costs_and_certify(kind):
    head = kind(6, 3, C=[1e-3, 8.0]).fit(*blobs(120, spread=1.0))
    assert (head.selection.C, head.result.status) == (8, "certified")


@pytest.mark.parametrize("options", [{"Cs": []}, {"Cs": [1, 0]}, {"Cs": 3.0}, {"folds": 1}])
def test_a_bad_search_is_refused(options):
    with pytest.raises(ValueError, match="C|folds"):
        L01SVMHeadCV(4, 2, **options)
