import torch

from torchl01.data.folds import assign_folds, hold_out_share

LABELS = torch.tensor([0] * 50 + [1] * 19 + [3])


def test_folds_share_each_class_evenly_and_spare_a_lone_row():
    folds = assign_folds(LABELS, 4)
    for label in 0, 1:
        sizes = folds[label == LABELS].bincount()
        assert len(sizes) == 4 and sizes.max() - sizes.min() <= 1
    assert folds[-1] == -1


def test_a_held_out_share_is_rounded_down_in_each_class_and_follows_the_seed():
    mask = hold_out_share(LABELS, 0.3, seed=0)
    assert LABELS[mask].bincount(minlength=4).tolist() == [15, 5, 0, 0]
    assert not torch.equal(mask, hold_out_share(LABELS, 0.3, seed=1))
