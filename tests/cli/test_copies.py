"""What the commands say of copies, and how they count them."""

import re

import numpy as np

from tests.helpers import blobs, flipped, read_csv
from torchl01.cli import main

X, TRUE = (each.numpy() for each in blobs(200, 200, 4, spread=0.3))
Y = flipped(blobs(200, 200, 4)[1], 0.3)[0].numpy()


def test_an_audit_holds_copies_out_together_and_lists_their_conflicts(capsys):
    labels = np.tile(Y, 3)
    labels[201] = (labels[201] + 1) % 4
    np.savez("x.npz", x=np.tile(X, (3, 1)), y=labels)
    main(["audit", "x.npz", "--plain_csv", "true"])
    printed = capsys.readouterr().out
    accuracy, rows = re.search(r"accuracy: ([\d.]+)% of (\d+)", printed).groups()
    assert float(accuracy) < 100 * (Y == TRUE).mean() + 2 and rows == "201"
    assert "Copies: 600 rows" in printed and "conflicting labels: 1\n" in printed
    assert f"row 201 is {labels[201]}" in printed and f"row 1 is {Y[1]}" in printed
    table = read_csv("audit-copies.csv")
    assert [int(row["index"]) for row in table if row["set"] == "1"] == [1, 201, 401]


def test_test_rows_that_copy_training_rows_are_reported_and_not_scored(capsys):
    held = [*range(130, 200), 199, 199]
    np.savez("x.npz", x_train=X[:150], y_train=TRUE[:150], x_test=X[held], y_test=TRUE[held])
    main(["fit", "x.npz"])
    printed = capsys.readouterr().out
    assert "20 of 72 test rows copy training rows" in printed
    assert re.search(r"accuracy \(test\): [\d.]+% of 50 ", printed)
    main(["test", "x.npz", "--ckpt_path", "model.ckpt"])
    assert re.search(r"Accuracy \(test\): [\d.]+% of 70 ", capsys.readouterr().out)
