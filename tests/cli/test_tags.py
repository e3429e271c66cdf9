import json
import re
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import f1_score

import torchl01
from tests.helpers import read_csv, tagged
from torchl01.cli import main

NAMES = ["cat", "dog", "sea", "sky", "猫"]
X, Y = tagged(300, spread=2.5)
LISTS = [list(compress(NAMES, row)) for row in Y.tolist()]
FLAGS = pd.DataFrame(Y.long().numpy(), columns=NAMES)
FEATURES = pd.DataFrame(X.numpy(), columns=[f"f{n}" for n in range(12)])


def joined(mark, heading="labels"):
    return pd.DataFrame({"number": range(300), heading: [mark.join(each) for each in LISTS]})


def beside(table):
    np.save("x.npy", X.numpy())
    table.to_csv("tags.csv", index=False)
    return ["x.npy", "--labels", "tags.csv"]


def within(table, name="rows.csv"):
    table = pd.concat([FEATURES, table], axis=1)
    table.to_parquet(name) if name.endswith("parquet") else table.to_csv(name, index=False)
    return [name]


FORMS = {
    "bars": lambda: beside(joined("|")),
    "commas": lambda: within(joined(", ", "tags")),
    "spaces": lambda: [*beside(joined(" ")), "--tag_separator", " "],
    "written lists": lambda: beside(pd.DataFrame({"labels": LISTS})),
    "lists": lambda: within(pd.DataFrame({"labels": LISTS}), "rows.parquet"),
    "columns": lambda: beside(FLAGS),
    "columns among the features": lambda: [*within(FLAGS), "--label_column", ",".join(NAMES)],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_tags_gives_the_same_model(form, capsys):
    arguments = FORMS[form]()
    main(["fit", *arguments])
    assert "5 of 5 tags are certified" in capsys.readouterr().out
    model, head = torchl01.load("model.ckpt"), torchl01.L01MultiLabelHead(12, 5).fit(X, Y)
    assert model.classes == NAMES
    torch.testing.assert_close(model.predict_proba(X), head.predict_proba(X), atol=1e-3, rtol=0)

    # The model knows how its tags were joined, and which columns held them.
    main(["test", *arguments[: 3 if "--labels" in arguments else 1], "--ckpt_path", "model.ckpt"])
    assert float(re.search(r"macro F1 ([\d.]+).* 300 rows", capsys.readouterr().out)[1]) > 0.95
    main(["predict", arguments[0], "--ckpt_path", "model.ckpt"])
    lines = read_csv("predictions.csv")
    assert [sorted(filter(None, line["tags"].split("|"))) for line in lines] == model.predict(X)
    assert model.predict(X[0]) == model.predict(X)[0] and "p_猫" in lines[0]


def test_splits_are_scored_and_the_model_is_exported(capsys):
    np.savez("rows.npz", x=X[:200], y=Y[:200], x_test=X[200:], y_test=Y[200:])
    main(["fit", "rows.npz"])
    assert re.search(r"Held-out \(test\): macro F1 0.9.* 100 rows", capsys.readouterr().out)
    main(["export", "model.ckpt", "--output", "model.pt2"])
    entries = {"torchl01.json": ""}
    served, model = torch.export.load("model.pt2", extra_files=entries), torchl01.load("model.ckpt")
    torch.testing.assert_close(served.module()(X), model.predict_proba(X))
    assert json.loads(entries["torchl01.json"])["thresholds"] == model.head.thresholds.tolist()


def test_images_take_tags_from_a_table(project, weights):
    files = sorted(project.images.glob("train/*/*.PNG"))
    tags = {"007": "red", "=1+1": "green", "null": "red;green", "猫": "blue"}
    table = {"file": [each.relative_to(project.images / "train") for each in files]}
    table["tags"] = [tags[each.parent.name] for each in files]
    pd.DataFrame(table).to_csv("tags.csv", index=False)
    main(["fit", str(project.images / "train"), "--labels", "tags.csv", "--skip_bad", *weights])
    assert torchl01.load("model.ckpt").predict(files[table["tags"].index("red;green")]) == [
        "green",
        "red",
    ]


def test_an_audit_lists_the_missing_tag_first():
    row = int(Y[:, 1].nonzero()[0])
    flags = FLAGS.copy()
    flags.loc[row, "dog"] = 0
    main(["audit", *beside(flags)])
    first = read_csv("audit.csv")[0]
    assert (first["index"], first["tag"], first["fault"]) == (str(row), "dog", "missing")
    assert "\0" not in Path("audit.csv").read_text("utf-8")


def test_copies_are_listed_and_do_not_flatter_a_split(capsys):
    x, y = X.clone(), Y.clone()
    x[200:220], y[200:220] = x[:20], y[:20]
    y[0], y[200] = torch.tensor([1, 1, 0, 0, 0]), 0
    np.savez("rows.npz", x=x[:200], y=y[:200], x_test=x[200:], y_test=y[200:])
    main(["fit", "rows.npz"])
    printed = capsys.readouterr().out
    assert "5 tags: 0 (" in printed and "20 of 100 test rows copy training rows" in printed
    assert "is 0|1" in printed and "is untagged" in printed
    assert re.search(r"without copies of training rows: .* on 80 rows", printed)
    main(["audit", "rows.npz", "--plain_csv"])
    lines = read_csv("audit-copies.csv")
    assert len(lines) == 40 and [line["given"] for line in lines[:2]] == ["0|1", ""]


def test_what_needs_one_label_a_row_says_so(texts):
    with pytest.raises(SystemExit, match="a head other than the default needs one label a row"):
        main(["fit", *beside(FLAGS), "--head", "kernel"])
    main(["fit", *beside(pd.DataFrame({"label": Y[:, 0].long()}))])
    with pytest.raises(SystemExit, match="model.ckpt needs one label a row"):
        main(["test", *beside(FLAGS), "--ckpt_path", "model.ckpt"])


def test_a_shuffled_table_is_near_chance():
    with pytest.warns(UserWarning, match="near chance"):
        main(["fit", *beside(FLAGS.sample(frac=1, random_state=0))])


def test_a_split_of_unknown_tags_does_not_lose_the_fit(capsys):
    table = joined("|").assign(split=["train"] * 290 + ["val"] * 10)
    table.loc[290:, "labels"] = "hot dog"
    main(["fit", *beside(table)])
    assert "none of the model's tags" in capsys.readouterr().out and Path("model.ckpt").exists()


def test_format_1_still_opens():
    model = torchl01.load(Path(__file__).parent / "tags-format-1.ckpt")
    assert f1_score(Y, model.predict_proba(X) > model.head.thresholds, average="macro") > 0.95
    assert model.classes == NAMES
