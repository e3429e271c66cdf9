import numpy as np
import pytest
import torch

from torchl01.backbones.preprocess import Preprocess
from torchl01.cli.config.data_module import ImageData
from torchl01.cli.config.data_options import DataOptions
from torchl01.cli.config.sources import Splits, open_source
from torchl01.cli.options import Options


def digits(**options):
    preprocess = Preprocess(8, 8, [0.0] * 3, [1.0] * 3, "bilinear")
    data = DataOptions("digits", **options)
    source = open_source(data, Options(command="fit"))
    return ImageData(Splits(source, data, source.classes()), preprocess)


def wrong_share(rows, other):
    return np.mean(np.array(rows.labels) != np.array(other.labels))


def test_noise_reaches_training_and_held_out_labels_alike_and_never_the_test():
    clean, noisy = digits().splits, digits(noise=0.3, val_fraction=0.25).splits
    train, held_out = clean.whole("train"), noisy.validation()
    assert wrong_share(noisy.whole("train"), train) == 0.3
    truth = train.subset([train.names.index(name) for name in held_out.names])
    assert wrong_share(held_out, truth) == pytest.approx(0.3, 0.25)
    assert wrong_share(noisy.whole("test"), clean.whole("test")) == 0


def test_held_out_images_are_never_trained_or_refitted_on():
    data = digits()
    train, held_out = data.train_dataloader().dataset, data.val_dataloader().dataset
    assert sorted(train.rows.names + held_out.rows.names) == sorted(
        data.splits.whole("train").names
    )
    assert data.refit_dataloader().dataset.rows.names == train.rows.names
    assert held_out.labels.bincount().min() >= 11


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
