"""Where the search for the softmax's C starts, and where it stops."""

from types import SimpleNamespace

import torch

from tests.data import blobs
from torchl01.guide.evidence import likeliest_cost
from torchl01.guide.models import Folds
from torchl01.guide.search import _Search
from torchl01.guide.view import View
from torchl01.solver.linear.rows import Rows
from torchl01.solver.ranks import Ranks


def test_heavy_rows_of_pure_noise_are_not_taken_for_signal():
    x, y = blobs(2000, 64, 4, spread=0.0)
    weights = torch.where(torch.arange(2000) < 40, 100.0, 1.0)

    def first_cost(weights):
        return likeliest_cost(Folds(View(Rows(x, Ranks())), y, 4, weights[None] / weights.mean()))

    assert first_cost(weights) <= 8 * first_cost(torch.ones(2000))


def test_a_gain_within_sampling_error_lowers_c_but_does_not_raise_it():
    search = SimpleNamespace(beats=lambda new, old: False)
    old = SimpleNamespace(C=1.0, score=-1.0, stretch=1.0)
    assert _Search._improves(search, SimpleNamespace(C=0.4, score=-0.99), old)
    assert not _Search._improves(search, SimpleNamespace(C=2.5, score=-0.99), old)
