import pytest
import torch

from torchl01.vision.noise import flip_labels

LABELS = torch.arange(1000) % 5


def test_pair_noise_moves_the_given_share_to_the_next_class():
    shift = (flip_labels(LABELS, 5, "pair", 0.3, seed=0) - LABELS) % 5
    assert shift.bincount().tolist() == [700, 300]


def test_uniform_noise_spreads_the_given_share_over_all_other_classes():
    shift = (flip_labels(LABELS.numpy(), 5, "uniform", 0.4, seed=0) - LABELS) % 5
    counts = shift.bincount(minlength=5)
    assert counts[0] == 600
    assert counts[1:].min() > 70


def test_noise_depends_on_the_seed_alone_and_changes_nothing_else():
    labels, state = LABELS.clone(), torch.get_rng_state()
    first, again, other = (flip_labels(labels, 5, "uniform", 0.2, seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(labels, LABELS)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LABELS, 5, "pairs", 0.1), "'pair' or 'uniform'"),
        ((LABELS, 5, "pair", 30), "between 0 and 1"),
        ((LABELS, 1, "pair", 0.1), "at least 2"),
        ((LABELS, 4, "pair", 0.1), "from 0 to 3"),
        ((LABELS.float(), 5, "pair", 0.1), "integers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        flip_labels(*arguments, seed=0)
