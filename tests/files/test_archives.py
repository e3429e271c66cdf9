from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Reading

X, Y = np.arange(12, dtype=np.float32).reshape(4, 3), np.array([0, 1, 1, 2])
TX, TY = torch.from_numpy(X), torch.from_numpy(Y)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path: np.savez(path, X, Y)),
        ("a.npz", lambda path: np.savez(path, X=X, y=Y.astype(str), logits=X + 1)),
        ("a.npz", lambda path: np.savez(path, vecs=X[..., None, None], labels=np.eye(3)[Y])),
        ("a.PT", lambda path: torch.save((TX, TY), path)),
        ("a.pt", lambda path: torch.save({"embeddings": X, "labels": list("0112"), "n": 4}, path)),
        ("a.safetensors", lambda path: save_file({"features": TX.bfloat16(), "label": TY}, path)),
    ],
)
def test_features_and_labels_are_found_in_any_archive(name, write):
    write(name)
    rows = read_embeddings(Path(name), Reading())
    assert (rows.features.tolist(), rows.labels) == (X.tolist(), list("0112"))


def test_labels_may_be_an_array_of_their_own():
    np.save("x.npy", X)
    np.save("y.npy", Y[:, None].astype(float))
    assert read_embeddings(Path("x.npy"), Reading(Path("y.npy"))).labels == list("0112")


def test_arrays_named_for_splits_are_splits():
    np.savez("a.npz", x_test=X[3:], y_test=Y[3:], x_train=X[:3], y_train=Y[:3])
    rows = read_embeddings(Path("a.npz"), Reading())
    assert (rows.features.tolist(), rows.labels) == (X.tolist(), list("0112"))
    assert rows.splits == ["train"] * 3 + ["test"]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"one": X, "two": X, "y": Y}, r"one array of shape.*one \(4, 3\), two"),
        ({"x": X, "first": Y, "second": Y}, "--label_column"),
        ({"x": X, "y": Y[:3]}, "differ in their rows"),
        ({"x": np.ones((4, 3, 2)), "y": Y}, r"shape \(4, 3, 2\)"),
        ({"x": X}, "holds no labels: give --labels"),
        ({"x": X, "y": Y.astype(object)}, "Python objects"),
    ],
)
def test_an_unclear_archive_says_what_it_holds(arrays, message):
    np.savez("a.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        read_embeddings(Path("a.npz"), Reading())
