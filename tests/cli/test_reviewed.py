"""What the commands make of a corrected table."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import blobs, flipped, read_csv, spying_on
from torchl01 import load
from torchl01.cli import main
from torchl01.heads.base import SingleLabelHead

FIT = ["fit", "x.npy", "--labels", "corrected.csv"]


def write(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, dict.fromkeys(name for row in rows for name in row))
        writer.writeheader()
        writer.writerows(rows)


def review(*, suspects=(), random=(), bulk=(), rate=0.3, rows=600, splits=False):
    """Write x.npy, and a table in which some rows have been given their true labels."""
    x, truth = blobs(rows, spread=1.2)
    labels, wrong = flipped(truth, rate)
    np.save("x.npy", x)
    table = [{"label": int(label), "note": f"={row}"} for row, label in enumerate(labels)]
    for row in range(rows if splits else 0):
        table[row]["split"] = "val" if row >= rows // 2 else "train"
    suspects = wrong.nonzero()[:, 0].tolist() if suspects == "all" else suspects
    for kind, chosen in ("suspect", suspects), ("", bulk), ("random", random):
        for row in chosen:
            record = {"checked_as": kind, "earlier_label": int(labels[row]), "review_round": 1}
            table[row] |= {"label": int(truth[row]), **record}
    write("corrected.csv", table)
    return x, truth, wrong


def figures(printed, title):
    (line,) = re.findall(f"^{title}.*", printed, re.MULTILINE)
    return [float(each) for each in re.findall(r"[\d.]+\b(?!% interval)", line)]


def test_without_a_spot_check_no_count_is_stated(capsys):
    review()
    for command in "audit", "fit":
        main([command, *FIT[1:]])
        printed = capsys.readouterr().out
        assert re.search("Wrong labels: unknown.*spot check", printed)
        assert "about" not in printed
        assert "True accuracy" not in printed


def test_a_spot_check_counts_what_is_left_and_gives_the_true_accuracy(capsys):
    _, _, wrong = review(suspects=range(100, 250), random=range(100))
    main(FIT)
    printed = capsys.readouterr().out
    left, low, high, rows = figures(printed, "Wrong labels left")
    assert (left, rows) == (6 * wrong[:100].sum() - wrong[:250].sum(), 100)
    assert low < wrong[250:].sum() < high
    _, low, high, _ = figures(printed, "True accuracy")
    x, truth = blobs(3000, spread=1.2, seed=1)
    assert low < 100 * np.mean(np.array(load("model.ckpt").predict(x), int) == truth.numpy()) < high
    assert "on the same 100 spot-checked labels" in printed


@pytest.mark.parametrize("head", ["linear", "kernel"])
def test_each_random_row_is_scored_unseen_and_then_teaches_the_last_fit(head):
    x, *_ = review(suspects=range(100, 150), random=range(40))
    events = []

    def rows_of(some):
        return {int((x == row).all(1).nonzero()) for row in some}

    fit, predict = SingleLabelHead.fit, SingleLabelHead.predict
    with (
        spying_on(SingleLabelHead, "fit") as fits,
        spying_on(SingleLabelHead, "predict") as predictions,
    ):
        fits.side_effect = lambda *a, **k: events.append((a[2], k)) or fit(*a, **k)
        predictions.side_effect = lambda *a: events.append(rows_of(a[1])) or predict(*a)
        main([*FIT, "--head", head])
    scored, seen = set(), set()
    for event in events:
        if isinstance(event, set):
            assert not event & seen
            scored |= event
            continue
        labels, options = event
        seen = set((labels >= 0).nonzero()[:, 0].tolist())
    assert scored >= set(range(40))
    assert seen == set(range(len(x)))
    assert options["earlier_labels"] != labels.tolist()
    assert options["checked"].nonzero()[:, 0].tolist() == [*range(40), *range(100, 150)]


@pytest.mark.parametrize("splits", [False, True])
def test_corrected_held_out_labels_are_said_to_flatter(capsys, splits):
    review(suspects="all", rate=0.2, splits=splits)
    main(FIT)
    printed = capsys.readouterr().out
    now = figures(printed, "Held-out accuracy")[0]
    assert figures(printed, r"  \d+ of those.*flatters")[1] < now - 10
    without, with_it, _ = figures(printed, "Effect of the review")
    assert with_it == now
    assert abs(with_it - without) < 5


def test_a_review_that_helped_is_said_to_have(capsys):
    review(suspects="all", rate=0.55)
    main(FIT)
    assert "the review helped" in capsys.readouterr().out


def test_changes_in_bulk_are_neither_trusted_nor_counted(capsys):
    review(bulk=range(100, 130), random=range(50))
    main(["audit", *FIT[1:]])
    printed = capsys.readouterr().out
    assert "50 were checked by a person" in printed
    assert "before 30 were changed in bulk" in printed
    assert min(int(row["index"]) for row in read_csv("audit.csv")) >= 50


def test_the_report_has_each_class_and_keeps_the_confusions_apart(texts, capsys):
    main(["audit", "texts.npy", "--labels", "labels.csv"])
    printed = capsys.readouterr().out
    assert re.findall(r"(\d+) +(\d+) +(\d+)% of 50 +(\S+)", printed) == [
        ("50", "2", "96", name) for name in ("007", "=1+1", "猫")
    ]
    assert "among the likely errors (given -> suggested):\n      2  " in printed
    assert "Confusions of the model" not in printed


def test_many_classes_go_to_a_table():
    x, labels = blobs(400, columns=20, classes=40)
    np.savez("many.npz", x=x, y=labels)
    main(["audit", "many.npz"])
    assert [row["rows"] for row in read_csv("audit-classes.csv")] == ["10"] * 40


def test_the_users_columns_reach_every_table():
    x, labels = blobs(120, spread=4)
    x[1], labels[0] = x[0], 1
    table = [
        {
            "id": row,
            "margin": f"{row}.50 mm",
            "x": x[row].tolist(),
            "label": int(labels[row]),
            "by": "=me",
        }
        for row in range(120)
    ]
    write("rows.csv", table)
    main(["audit", "rows.csv"])
    main(["fit", "rows.csv"])
    main(["predict", "rows.csv", "--ckpt_path", "model.ckpt", "--plain_csv"])
    for name, margin, by in [
        ("audit", "input_margin", "'=me"),
        ("audit-copies", "margin", "'=me"),
        ("predictions", "margin", "=me"),
    ]:
        written = read_csv(f"{name}.csv")
        assert list(written[0])[-4:] == ["id", margin, "label", "by"]
        for row in written:
            assert (row["id"], row[margin], row["by"]) == (
                row["index"],
                f"{row['index']}.50 mm",
                by,
            )


def test_a_table_from_before_the_reviews_columns_still_serves(texts):
    main(["fit", "texts.npy", "--labels", str(Path(__file__).with_name("corrected-format-1.csv"))])
    assert load("model.ckpt").predict(np.load("texts.npy")) == texts


@pytest.mark.parametrize("name", ["corrected-format-2.csv", "corrected-format-3.csv"])
def test_a_table_with_the_reviews_columns_serves(texts, capsys, name):
    main(["fit", "texts.npy", "--labels", str(Path(__file__).with_name(name))])
    assert "by a spot check of 37 rows" in capsys.readouterr().out
    assert load("model.ckpt").predict(np.load("texts.npy")) == texts


@pytest.mark.parametrize(
    "cell", [{"checked_as": "maybe"}, {"checked_as": "random", "review_round": "1st"}]
)
def test_a_damaged_record_is_refused_by_its_line(cell):
    review()
    table = read_csv("corrected.csv")
    table[4] |= cell
    write("corrected.csv", table)
    with pytest.raises(SystemExit, match=f"line 6: {list(cell)[-1]} must be"):
        main(FIT)


def test_a_table_that_another_program_saved_keeps_its_records(capsys):
    review(suspects=range(100, 120), random=range(30))
    table = read_csv("corrected.csv")
    for row in table:
        row["review_round"] = "1.0" if row["review_round"] else "NA"
        row["earlier_label"] = row["earlier_label"] and f"{row['earlier_label']}.0"
    for rows in read_csv("corrected.csv"), table:
        write("corrected.csv", [{name.title(): cell for name, cell in row.items()} for row in rows])
        main(["audit", *FIT[1:]])
    first, second = re.findall("50 were checked by a person.*", capsys.readouterr().out)
    assert first == second


def test_fine_tuning_leaves_the_random_rows_out(project, weights, capsys):
    files = sorted((project.images / "train").rglob("*.PNG"))
    table = [{"file": file, "label": file.parent.name, "checked_as": ""} for file in files]
    for row in table[::4]:
        row["checked_as"] = "random"
    write("corrected.csv", table)
    train = str(project.images / "train")
    main(["fit", train, "--labels", "corrected.csv", "--epochs", "1", "--skip_bad", *weights])
    printed = capsys.readouterr().out
    assert (
        figures(printed, "True accuracy:")[-1] == figures(printed, "True accuracy before")[-1] == 12
    )
