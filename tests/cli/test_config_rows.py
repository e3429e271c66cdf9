"""The wrong labels and held-out rows that a config asks for, and the loaders over them."""

import numpy as np
import pytest
import torch
from PIL import Image

from torchl01.backbones.preprocess import Preprocess
from torchl01.cli import inputs
from torchl01.cli.image_data import ImageData
from torchl01.cli.options import Options


def digits(**options):
    options = Options(command="fit", source="digits", **options)
    rows, preprocess = (
        inputs.read_rows(options, None),
        Preprocess(8, 8, [0.0] * 3, [1.0] * 3, "bilinear"),
    )
    return ImageData(rows, rows.labelled("train"), rows.classes(), preprocess, options)


def test_noise_reaches_training_and_held_out_labels_alike_and_never_the_test():
    clean, noisy = digits().rows, digits(noise=0.3, val_fraction=0.25).rows
    wrong = np.array(clean.labels) != np.array(noisy.labels)
    assert wrong[clean.labelled("train")].mean() == 0.3
    assert wrong[noisy.labelled("val")].mean() == pytest.approx(0.3, 0.25)
    assert not wrong[noisy.labelled("test")].any()


def test_held_out_images_are_never_trained_or_refitted_on():
    data = digits(val_fraction=0.1)
    train, held_out = data.train_dataloader().dataset, data.val_dataloader().dataset
    assert sorted(train.chosen + held_out.chosen) == list(range(1300))
    assert data.refit_dataloader().dataset.chosen == train.chosen
    assert held_out.labels.bincount().min() >= 11


@pytest.mark.parametrize("kind", ["images", "embeddings"])
def test_copies_stay_on_one_side(tmp_path, kind):
    pixels = np.random.default_rng(0).integers(0, 256, (40, 8, 8, 3), dtype=np.uint8)
    originals, path = np.repeat(np.arange(40), 3), tmp_path / "x.npz"
    np.savez(path, x=pixels.reshape(40, -1)[originals], y=originals // 20)
    if kind == "images":
        path = tmp_path / "images"
        for row, original in enumerate(originals):
            (path / str(original // 20)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[original]).save(path / str(original // 20) / f"{row:03}.png")
    rows = inputs.read_rows(Options(command="fit", path=path, val_fraction=0.25), None)
    held_out = set(originals[rows.labelled("val")])
    assert len(held_out) == 10 and held_out.isdisjoint(originals[rows.labelled("train")])


def test_only_training_batches_are_augmented():
    torch.manual_seed(0)
    data, plain = digits(augment=True), digits().train_dataloader().dataset[0][0]
    assert not torch.equal(data.train_dataloader().dataset[0][0], plain)
    assert torch.equal(data.refit_dataloader().dataset[0][0], plain)


def test_a_last_batch_of_one_image_is_dropped_from_training_only():
    data = digits(batch_size=433)
    assert (len(data.train_dataloader()), len(data.refit_dataloader())) == (3, 4)
    assert data.val_dataloader() == []
