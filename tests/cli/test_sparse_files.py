"""The commands on LIBSVM files and SciPy's .npz."""

import bz2

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from tests.helpers import blobs, flipped, read_csv
from torchl01.cli import main
from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Reading

TEXT = "# a comment\n+1 1:0.5 3:2\n-1 2:1e-1\n\n1.0 qid:7 3:-4 # another\n"


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = blobs(120, 12, 2)
    return sparse.csr_matrix((x - 0.5).relu().numpy()), y.numpy(), flipped(y, 0.1)[0].numpy()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a9a", TEXT.encode()),
        ("a9a.t", TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
        ("rows.svm", TEXT.encode("utf-16")),
        ("rows.txt", TEXT.encode()),
        ("rcv1.binary.bz2", bz2.compress(TEXT.encode())),
    ],
)
def test_a_libsvm_file_is_known_by_its_lines(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    read = read_embeddings(tmp_path / name, Reading())
    assert read.labels == ["1", "-1", "1"]
    assert read.features.to_dense().tolist() == [[0, 0.5, 0, 2], [0, 0, 0.1, 0], [0, 0, 0, -4]]


@pytest.mark.parametrize("content", ["1,2 1:1\n", "1 2:1 2:1\n", "cat 1:1\n", ""])
def test_a_bad_libsvm_file_is_refused(content, tmp_path):
    (tmp_path / "bad.libsvm").write_text(content)
    with pytest.raises(ValueError, match="LIBSVM's format|no rows"):
        read_embeddings(tmp_path / "bad.libsvm", Reading())


@pytest.mark.parametrize("columns", [10, 14])
def test_a_model_takes_files_that_end_at_another_column(rows, columns):
    x, y, noisy = rows
    dump_svmlight_file(x, 2 * noisy - 1, "train", zero_based=False)
    dump_svmlight_file(
        sparse.hstack([x, x]).tocsr()[:, :columns], 2 * y - 1, "new", zero_based=False
    )
    main(["fit", "train"])
    main(["predict", "new", "--ckpt_path", "model.ckpt", "--plain_csv"])
    predicted = np.array([int(line["class"]) for line in read_csv("predictions.csv")])
    assert (predicted == 2 * y - 1).mean() > 0.95


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_a_scipy_archive_is_audited(rows, layout):
    x, y, noisy = rows
    sparse.save_npz("x.npz", x.asformat(layout))
    np.save("y.npy", noisy)
    main(["audit", "x.npz", "--labels", "y.npy"])
    suspects = [int(line["index"]) for line in read_csv("audit.csv")]
    assert set(np.flatnonzero(y != noisy)) <= set(suspects[:20])
