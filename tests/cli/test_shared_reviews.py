"""Several annotators' answers, several people's reviews, and data that grow after a review."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import blobs, read_csv
from torchl01 import load
from torchl01.cli import main
from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Reading

X, CLASSES = blobs(120, spread=6)
TRUTH = np.array(["ant", "bee", "cow"])[CLASSES]
GIVEN = np.where(np.arange(120) < 12, np.roll(TRUTH, 1), TRUTH)


def answers():
    """Two careful workers and one who guesses, in no order, each line with an id of its own."""
    rng = np.random.default_rng(0)
    said = {"ann": TRUTH, "bo": GIVEN, "zed": rng.choice(TRUTH, 120)}
    parts = [pd.DataFrame({"row": range(120), "worker": k, "label": v}) for k, v in said.items()]
    table = pd.concat(parts).sample(frac=1, random_state=0)
    return table.assign(id=range(360), confidence=rng.random(360))


def review(name, decisions, rows=120, given=GIVEN, **columns):
    table = pd.DataFrame({"index": range(rows), "label": given[:rows], **columns})
    table = table.assign(checked_as="", earlier_label="")
    for row, (kind, label) in decisions.items():
        table.loc[row, ["checked_as", "earlier_label", "label"]] = kind, given[row], label
    table.to_csv(name, index=False)


def corrected(rows, kind="suspect"):
    return {row: (kind, TRUTH[row]) for row in rows}


@pytest.mark.parametrize("layout", ["beside an array", "with the features"])
def test_a_line_for_each_answer_gives_a_consensus_and_rates_the_annotators(layout, capsys):
    table, arguments = answers(), ["x.npy", "--labels", "answers.csv"]
    if layout == "with the features":
        table = pd.concat(
            [table, pd.DataFrame(X[table["row"].tolist()], table.index).add_prefix("f")], axis=1
        )
        arguments = ["answers.csv"]
    np.save("x.npy", X)
    table.to_csv("answers.csv", index=False)
    for command in "audit", "fit":
        main([command, *arguments, "--annotator_column", "worker"])
        printed = capsys.readouterr().out
        assert "Read 120 rows of 6 features" in printed and "360 answers by 3 annotators" in printed
        rated = {name: int(share) for share, name in re.findall(r"120 +(\d+)%  (\w+)", printed)}
        assert rated["zed"] < 45 and 85 < rated["bo"] < 95 < rated["ann"]
    consensus = {int(line["row"]): line["consensus"] for line in read_csv("audit-consensus.csv")}
    assert [consensus[row] for row in range(120)] == TRUTH.tolist()
    assert load("model.ckpt").predict(X) == TRUTH.tolist()


def test_texts_are_joined_by_their_words_and_not_by_a_batch():
    table = answers().assign(batch_id=lambda t: t["row"] // 4)
    table.assign(text=[f"a note on parcel {row}" for row in table.pop("row")]).to_csv("t.csv")
    rows = read_embeddings(Path("t.csv"), Reading(annotator_column="worker"))
    assert len(rows) == 120 and {len(each) for each in rows.answers().values()} == {3}


def test_label_studios_annotations_are_answers():
    def annotation(who, label):
        choice = {"type": "choices", "from_name": "kind", "value": {"choices": [label]}}
        return {"id": 1, "completed_by": {"id": 7, "email": who}, "result": [choice]}

    tasks = [
        {
            "id": row,
            "data": {"text": f"a note on parcel {row}"},
            "annotations": [annotation("ann", TRUTH[row]), annotation("bo", GIVEN[row])],
        }
        for row in range(30)
    ]
    Path("export.json").write_text(json.dumps(tasks))
    rows = read_embeddings(Path("export.json"), Reading())
    assert len(rows) == 30 and rows.answers()[0] == [("ann", TRUTH[0]), ("bo", GIVEN[0])]


def test_images_take_answers_too(project, weights, capsys):
    files = sorted((project.images / "train").rglob("*.PNG"))
    lines = [(file, who, file.parent.name) for who in ("ann", "bo") for file in files]
    pd.DataFrame(lines, columns=["file", "who", "label"]).to_csv("answers.csv", index=False)
    options = ["--labels", "answers.csv", "--annotator_column", "who", "--skip_bad", *weights]
    main(["audit", str(project.images / "train"), *options])
    assert "96 answers by 2 annotators" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(row=t["row"] + 1), "lines that match no row(.|\n)*row '120'"),
        (lambda t: t.assign(worker=t["worker"].where(t["id"] != 5)), "line 7 has nobody under"),
        (
            lambda t: t.rename(columns={"worker": "who"}),
            "worker is no column",
        ),
        (lambda t: t.assign(split=["train", "test"] * 180), "same row as line .* another 'split'"),
        (lambda t: t.assign(size=t["row"].where(t["id"] != 300)), "same row as .* another 'size'"),
        (lambda t: t.assign(row=t["row"] + 5).rename(columns={"row": "item_id"}), "which row each"),
    ],
)
def test_bad_answers_are_refused(change, message):
    np.save("x.npy", X)
    change(answers()).to_csv("answers.csv", index=False)
    with pytest.raises(SystemExit, match=message):
        main(["audit", "x.npy", "--labels", "answers.csv", "--annotator_column", "worker"])


def test_reviews_are_merged_and_conflicts_are_listed_as_answers(capsys):
    np.savez("x.npz", x=X, y=GIVEN)
    review("anna.csv", corrected(range(7)) | {20: ("suspect", ""), 30: ("", "bee")})
    review("ben.csv", corrected([*range(5, 12), 30]) | {6: ("suspect", "bee")})
    main(["fit", "x.npz", "--labels", "anna.csv", "--labels", "ben.csv"])
    printed = capsys.readouterr()
    assert "13 were checked by a person, who changed or removed 12" in printed.out
    assert "row 6 (anna.csv: ant, ben.csv: bee)" in printed.out
    assert "3 answers by 3 annotators" in printed.out
    assert load("model.ckpt").predict(X) == TRUTH.tolist()


def test_a_disputed_row_stays_in_the_spot_check_and_a_mark_by_hand_merges(capsys):
    np.savez("x.npz", x=X, y=GIVEN)
    review("anna.csv", corrected(range(30), "random"))
    review("ben.csv", {row: ("random", GIVEN[row]) for row in range(30)})
    by_hand = np.where(np.arange(120) == 50, "doe", GIVEN)
    review("cy.csv", {50: ("suspect", "doe")}, given=by_hand)
    main(["audit", "x.npz", *(f"--labels={name}.csv" for name in ("anna", "ben", "cy"))])
    printed = capsys.readouterr().out
    assert "31 were checked by a person, who changed or removed 13" in printed
    assert "by a spot check of 30 rows" in printed and "of which anna.csv stands" in printed


def test_tables_of_answers_are_joined_by_number_and_a_repeat_counts_once(capsys):
    np.save("x.npy", X)
    table = answers().drop(columns="id").rename(columns={"row": "item_id"})
    table[table["worker"] != "ann"].to_csv("first.csv", index=False)
    table[table["worker"] != "bo"].to_csv("second.csv", index=False)
    main(
        ["audit", "x.npy", "--labels=first.csv", "--labels=second.csv", "--annotator_column=worker"]
    )
    assert "360 answers by 3 annotators" in capsys.readouterr().out
    assert [line["consensus"] for line in read_csv("audit-consensus.csv")] == TRUTH.tolist()


def test_reviews_of_different_data_are_refused():
    np.savez("x.npz", x=X, y=GIVEN)
    review("anna.csv", corrected(range(7)))
    review("ben.csv", {}, given=GIVEN[::-1])
    with pytest.raises(SystemExit, match="not reviews of the same labels.* row 1 is"):
        main(["fit", "x.npz", "--labels", "anna.csv", "--labels", "ben.csv"])


def test_a_browsers_later_download_is_taken_unless_it_lacks_decisions(capsys):
    np.savez("x.npz", x=X, y=GIVEN)
    review("corrected.csv", corrected(range(3)))
    os.utime("corrected.csv", (0, 0))
    review("corrected (1).csv", corrected(range(8)))
    main(["audit", "x.npz", "--labels", "corrected.csv"])
    assert "8 were checked" in capsys.readouterr().out
    review("corrected (1).csv", corrected(range(5, 8)))
    with pytest.raises(SystemExit, match="is newer than corrected.csv, and lacks some"):
        main(["audit", "x.npz", "--labels", "corrected.csv"])


@pytest.mark.parametrize("labels", [[], ["--labels", "y.csv"]])
def test_rows_and_a_class_may_be_added_after_a_review(labels, capsys):
    grown = [*GIVEN[:90], *["doe"] * 30]
    x = X + 20 * (np.arange(120) >= 90)[:, None]
    np.savez("x.npz", x=x, **({} if labels else {"y": grown}))
    pd.DataFrame({"label": grown}).to_csv("y.csv", index=False)
    review("corrected.csv", corrected(range(0, 90, 3), "random"), rows=90)
    main(["fit", "x.npz", *labels, "--labels", "corrected.csv"])
    printed = capsys.readouterr().out
    assert "Wrong labels left: about 8 " in printed
    assert printed.count("does not cover the 30 rows added since") == 2
    assert load("model.ckpt").predict(x[90:]) == ["doe"] * 30


def test_a_shorter_review_of_other_labels_is_not_taken_for_an_earlier_one():
    np.savez("x.npz", x=X, y=GIVEN)
    review("corrected.csv", {}, rows=90, given=GIVEN[::-1])
    with pytest.raises(SystemExit, match="rows without a line in corrected.csv: 30"):
        main(["fit", "x.npz", "--labels", "corrected.csv"])


def test_an_image_that_is_added_after_a_review_takes_its_folders_label(project, weights, capsys):
    shutil.copytree(project.images / "train", "images")
    files = sorted(Path("images").rglob("*.PNG"))  # Which leaves out misfiled.png.
    table = pd.DataFrame({"file": files, "label": [each.parent.name for each in files]})
    table.assign(checked_as=["suspect", *[""] * 47]).to_csv("corrected.csv", index=False)
    main(["audit", "images", "--labels", "corrected.csv", *weights])
    assert "1 were added since the last review" in capsys.readouterr().out
    assert read_csv("audit.csv")[0]["given"].endswith("猫")


def test_the_next_step_is_random_rows_and_then_suspects(capsys):
    np.savez("x.npz", x=X, y=GIVEN)
    main(["audit", "x.npz"])
    assert re.search("random rows first(.|\n)*do the spot check", capsys.readouterr().out)
    review("corrected.csv", corrected(range(0, 120, 4), "random"))
    main(["audit", "x.npz", "--labels", "corrected.csv"])
    assert re.search("Check the suspects(.|\n)*review the suspects", capsys.readouterr().out)
