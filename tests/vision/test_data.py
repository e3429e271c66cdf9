import pytest
import torch

from torchl01.vision._data import DataOptions, ImageData
from torchl01.vision._preprocess import Preprocess


def digits(**options):
    preprocess = Preprocess(8, 8, [0.0] * 3, [1.0] * 3, "bilinear")
    return ImageData(DataOptions("digits", **options), list("0123456789"), preprocess)


def test_noise_reaches_training_and_held_out_labels_alike_and_never_the_test():
    clean, noisy = digits(), digits(noise=0.3, val_fraction=0.25)
    wrong = clean.images("train").labels != noisy.images("train").labels
    assert wrong.sum() == 390
    assert wrong[noisy.val_dataloader().dataset.indices].float().mean() == pytest.approx(0.3, 0.25)
    assert torch.equal(clean.images("test").labels, noisy.images("test").labels)


def test_held_out_images_are_never_trained_or_refitted_on():
    data = digits()
    train, held_out = data.train_dataloader().dataset, data.val_dataloader().dataset
    assert sorted(train.indices + held_out.indices) == list(range(1300))
    assert data.refit_dataloader().dataset.indices == train.indices
    assert data.images("train").labels[held_out.indices].bincount().min() >= 11


def test_only_training_batches_are_augmented():
    torch.manual_seed(0)
    data, plain = digits(augment=True), digits().train_dataloader().dataset[0][0]
    assert not torch.equal(data.train_dataloader().dataset[0][0], plain)
    assert torch.equal(data.refit_dataloader().dataset[0][0], plain)


def test_a_last_batch_of_one_image_is_dropped_from_training_only():
    data = digits(val_fraction=0, batch_size=433)
    assert (len(data.train_dataloader()), len(data.refit_dataloader())) == (3, 4)
    assert data.val_dataloader() == []


@pytest.mark.parametrize("key", ["noise", "val_fraction"])
def test_a_percentage_in_place_of_a_share_is_named(key):
    with pytest.raises(ValueError, match=f"data.{key}"):
        digits(**{key: 30})
