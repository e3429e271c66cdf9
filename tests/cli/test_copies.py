"""What the commands say of copies, and how they count them."""

import re

import numpy as np

import torchl01
from tests.helpers import blobs, flipped, read_csv
from torchl01.cli import main
from torchl01.cli.copies import Copies
from torchl01.files.embeddings import rows_of_texts

X, TRUE = (each.numpy() for each in blobs(200, 200, 4, spread=0.3))
Y = flipped(blobs(200, 200, 4)[1], 0.3)[0].numpy()


def test_an_audit_holds_copies_out_together_and_lists_their_conflicts(capsys):
    labels = np.tile(Y, 3)
    labels[201] = (labels[201] + 1) % 4
    np.savez("x.npz", x=np.tile(X, (3, 1)), y=labels)
    main(["audit", "x.npz", "--plain_csv", "true"])
    printed = capsys.readouterr().out
    accuracy, rows = re.search(r"accuracy: ([\d.]+)% of (\d+)", printed).groups()
    assert float(accuracy) < 100 * (Y == TRUE).mean() + 2 and rows == "600"
    assert "Copies: 600 rows" in printed and "conflicting labels: 1\n" in printed
    assert f"row 201 is {labels[201]}" in printed and f"row 1 is {Y[1]}" in printed
    table = read_csv("audit-copies.csv")
    assert [int(row["index"]) for row in table if row["set"] == "1"] == [1, 201, 401]


def test_fit_and_test_count_every_row_as_a_user_would(capsys):
    held = [*range(130, 200), *[199] * 30]
    np.savez("x.npz", x_train=X[:150], y_train=Y[:150], x_test=X[held], y_test=Y[held])
    main(["fit", "x.npz"])
    accuracy = np.mean(np.array(torchl01.load("model.ckpt").predict(X[held]), int) == Y[held])
    printed, figure = capsys.readouterr().out, f"(test): {accuracy:.1%} of 100 labels"
    assert "20 of 100 test rows copy training rows" in printed
    assert figure in printed and "On the 80 that copy no training row" in printed
    main(["test", "x.npz", "--ckpt_path", "model.ckpt"])
    assert figure in capsys.readouterr().out


def test_texts_with_equal_features_are_copies_only_if_their_words_nearly_agree():
    notice = " ".join(f"word{number}" for number in range(300))
    ends = ["my card was lost", "My card was lost!", "my cards were lost", "how do I pay in cash"]
    rows = rows_of_texts([f"{notice} {end}" for end in ends] + ["good film", "bad film"])
    assert Copies(rows, range(6), first=[0, 0, 0, 0, 4, 4]).sets == [[0, 1, 2]]
