"""Where the search for the softmax's C starts, and where it stops."""

from types import SimpleNamespace

import torch

from tests.helpers import blobs
from torchl01.data.ranks import Ranks
from torchl01.data.scaling import ScaledRows
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.initial_cost import estimate_cost
from torchl01.noise.search import CostSearch
from torchl01.noise.settings import NoiseSettings
from torchl01.noise.weighted_rows import Folds


def test_heavy_rows_of_pure_noise_are_not_taken_for_signal():
    x, y = blobs(2000, 64, 4, spread=0.0)
    weights = torch.where(torch.arange(2000) < 40, 100.0, 1.0)

    def first_cost(weights):
        return estimate_cost(
            Folds(
                clipped=ClippedRows(ScaledRows(x, Ranks())),
                labels=y,
                classes=4,
                weights=weights[None] / weights.mean(),
            )
        )

    assert first_cost(weights) <= 8 * first_cost(torch.ones(2000))


def test_a_gain_within_sampling_error_lowers_c_but_does_not_raise_it():
    search = SimpleNamespace(beats=lambda new, old: False, settings=NoiseSettings())
    old = SimpleNamespace(C=1.0, score=-1.0, stretch=1.0)
    assert CostSearch.improves(search, SimpleNamespace(C=0.4, score=-0.99), old)
    assert not CostSearch.improves(search, SimpleNamespace(C=2.5, score=-0.99, stretch=1.0), old)
