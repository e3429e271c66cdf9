import numpy as np
from sklearn.datasets import make_blobs

from benchmarks.papers import data, kernel, models
from benchmarks.papers.protocol import Bench


def write_set(folder, name, **extra):
    x, y = make_blobs(100, centers=[[0, 0], [9, 9]], random_state=0)
    np.savez(folder / f"{name}.npz", x=x, y=2 * y - 1, **extra)


def test_folds_are_scaled_by_their_training_rows_and_flip_each_class_alike(tmp_path):
    write_set(tmp_path, "pima")
    splits = data.real(tmp_path, "pima", rate=0.1)
    for split in splits:
        np.testing.assert_allclose([split.x.min(0), split.x.max(0)], [[-1, -1], [1, 1]], atol=1e-6)
    clusters = np.concatenate([split.x_test.sum(1) > 0 for split in splits])
    labels = np.concatenate([split.y_test for split in splits])
    assert np.bincount(2 * clusters + labels).tolist() == [45, 5, 5, 45]


def test_an_official_split_is_kept(tmp_path):
    write_set(tmp_path, "splice", x_test=np.ones((3, 2)), y_test=np.array([1, -1, 1]))
    (split,) = data.real(tmp_path, "splice")
    assert (len(split.y), split.y_test.tolist()) == (100, [1, 0, 1])


def test_rivals_search_equally_many_settings():
    x = data.quadrants(0).x
    for ours, rival in [
        (models.linear_head, models.linear_svc),
        (models.kernel_head, models.kernel_svc),
        (models.mkl_head, models.one_kernel_svc),
    ]:
        assert len(ours(x)) == len(rival(x))


def test_a_table_holds_the_sets_found_and_names_the_missing(tmp_path, capsys):
    write_set(tmp_path, "pima")
    kernel.untuned(Bench(tmp_path, ["pima", "wdbc"], splits=1, workers=1))
    printed = capsys.readouterr().out
    assert "wdbc.npz is missing" in printed
    assert "| pima | 100.00 / " in printed
