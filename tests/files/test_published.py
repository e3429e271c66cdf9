"""Torchvision's real download code, run against small files in the published formats."""

import gzip
import pickle
import shutil
import struct
import tarfile
from functools import partial
from urllib.request import urlretrieve

import numpy as np
import pytest
import torch
from torchvision.datasets import CIFAR10, FashionMNIST
from torchvision.datasets.utils import calculate_md5

from torchl01.files import cifar10n
from torchl01.files.pictures import picture_of
from torchl01.files.published import read_published

PIXELS = np.random.default_rng(0).integers(0, 256, (4, 32, 32, 3), dtype=np.uint8)
LABELS = [3, 1, 4, 9]
CLASSES = list("jihgfedcba")


def numbers(rows, split):
    return rows.class_numbers(rows.labelled(split), rows.classes()).tolist()


def publish_fashion_mnist(site, monkeypatch):
    images = struct.pack(">4i", 0x803, 4, 32, 32) + PIXELS[..., 0].tobytes()
    labels = struct.pack(">2i", 0x801, 4) + bytes(LABELS)
    names = [name for name, _ in FashionMNIST.resources]
    for name in names:
        (site / name).write_bytes(gzip.compress(images if "images" in name else labels))
    monkeypatch.setattr(FashionMNIST, "resources", [(n, calculate_md5(site / n)) for n in names])
    monkeypatch.setattr(FashionMNIST, "mirrors", [f"{site.as_uri()}/"])
    return "fashion-mnist", PIXELS[2, ..., 0], "FashionMNIST/raw"


def publish_cifar10(site, monkeypatch):
    batch, archive = site.parent / "batch", site / CIFAR10.filename
    rows = PIXELS.transpose(0, 3, 1, 2).reshape(4, -1)
    batch.write_bytes(pickle.dumps({"data": rows, "labels": LABELS, "label_names": CLASSES}))
    with tarfile.open(archive, "w:gz") as tar:
        tar.add(batch, f"{CIFAR10.base_folder}/batch")
    md5 = calculate_md5(batch)
    monkeypatch.setattr(CIFAR10, "train_list", [["batch", md5]])
    monkeypatch.setattr(CIFAR10, "test_list", [["batch", md5]])
    monkeypatch.setattr(CIFAR10, "meta", {"filename": "batch", "key": "label_names", "md5": md5})
    monkeypatch.setattr(CIFAR10, "url", archive.as_uri())
    monkeypatch.setattr(CIFAR10, "tgz_md5", calculate_md5(archive))
    return "cifar10", PIXELS[2], ""


@pytest.fixture(params=[publish_fashion_mnist, publish_cifar10])
def published(request, tmp_path, monkeypatch):
    # Torchvision's own copy loop takes HTTP responses only, and these are file: URLs.
    monkeypatch.setattr("torchvision.datasets.utils._urlretrieve", urlretrieve)
    (tmp_path / "site").mkdir()
    name, third_image, folder = request.param(tmp_path / "site", monkeypatch)
    return (
        partial(read_published, name, tmp_path / "data", "worst"),
        third_image,
        tmp_path / "data" / folder,
    )


def test_a_data_set_is_downloaded_and_read(published):
    read, third_image, _ = published
    rows = read()
    for split in ("train", "test"):
        assert numbers(rows, split) == LABELS
        assert np.array_equal(picture_of(rows, rows.names.index(f"{split}/2")), third_image)


def test_with_no_network_the_message_says_where_the_files_go(published, tmp_path):
    read, _, folder = published
    by_hand = (tmp_path / "site").rename(tmp_path / "fetched")
    with pytest.raises(OSError, match="cannot download") as caught:
        read()
    advice = str(caught.value).partition("Fetch")[2]
    assert str(folder) in advice
    for file in by_hand.iterdir():
        assert file.name in advice
        shutil.copy(file, folder)
    assert len(read().labelled("test")) == 4


@pytest.fixture
def human_labels(tmp_path, monkeypatch):
    """CIFAR-10 is in place, and the label file is published."""
    publish_cifar10(tmp_path, monkeypatch)
    monkeypatch.setattr("torchvision.datasets.utils._urlretrieve", urlretrieve)
    keys = ["clean_label", "aggre_label", "random_label1", "worse_label"]
    file = tmp_path / "published.pt"
    torch.save({key: np.roll(LABELS, shift) for shift, key in enumerate(keys)}, file)
    monkeypatch.setattr(cifar10n, "URL", file.as_uri())
    return file


@pytest.mark.parametrize(("shift", "name"), [(1, "aggregate"), (2, "single"), (3, "worst")])
def test_cifar10n_trains_on_peoples_labels_and_tests_on_true_ones(human_labels, shift, name):
    rows = read_published("cifar10n", human_labels.parent / "data", name)
    assert numbers(rows, "train") == np.roll(LABELS, shift).tolist()
    assert numbers(rows, "test") == LABELS


def test_a_missing_foreign_or_reordered_label_file_is_named(human_labels):
    root = human_labels.parent / "data"
    human_labels.unlink()
    with pytest.raises(OSError, match="cannot download CIFAR-10N.*save it as .*CIFAR-10_human.pt"):
        read_published("cifar10n", root, "worst")
    (root / cifar10n.FILE).write_text("<html>")
    with pytest.raises(ValueError, match="CIFAR-10_human.pt is not CIFAR-10N's label file"):
        read_published("cifar10n", root, "worst")
    torch.save(dict.fromkeys(cifar10n._KEYS.values(), np.roll(LABELS, 1)), root / cifar10n.FILE)
    with pytest.raises(ValueError, match="not in the order"):
        read_published("cifar10n", root, "worst")
