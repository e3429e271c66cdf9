"""A column that is recognised is understood, or else its cell is named."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Expected, Reading

X = np.random.default_rng(0).normal(size=(30, 3)).round(4)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(label=["cat", "dog", "eel"] * 10)
SPLITS = ["train"] * 20 + ["test"] * 10


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(frame, **options):
    frame.to_csv("t.csv", index=False)
    return read_embeddings(Path("t.csv"), Reading(**options))


@pytest.mark.parametrize("heading", ["split", "Subset", "Usage"])
def test_a_column_of_splits_is_known_by_its_heading_or_its_cells(heading):
    assert read(FRAME.assign(**{heading: SPLITS})).splits == SPLITS
    for cell in "", "calibration":
        with pytest.raises(ValueError, match=f"line 9 has '{cell}' under '{heading}'.*no split"):
            read(FRAME.assign(**{heading: [*SPLITS[:7], cell, *SPLITS[8:]]}))


def test_numbered_splits_are_refused_but_a_set_may_be_a_feature():
    with pytest.raises(ValueError, match="line 2 has '0' under 'split'"):
        read(FRAME.assign(split=[0] * 20 + [1] * 10))
    assert read_embeddings(Path("t.csv"), Reading(), labelled=False).columns == list("abc")
    fitted = Expected("embeddings", ["a", "split"])
    assert read_embeddings(Path("t.csv"), Reading(), True, fitted).columns == ["a", "split"]
    assert read(FRAME.assign(set=[1, 2] * 15)).columns == [*"abc", "set"]


@pytest.mark.parametrize(
    "printed",
    [
        lambda row: repr(torch.tensor(row, dtype=torch.float64)),
        lambda row: repr(row.astype("f4")),
        lambda row: "[" + ", ".join(f"np.float32({each})" for each in row) + "]",
        lambda row: str(row[None]),
        lambda row: str(tuple(row.tolist())),
        lambda row: "{" + ",".join(map(str, row)) + "}",
        lambda row: " ".join(map(str, row)),
    ],
)
def test_printed_vectors_are_read(printed):
    rows = read(pd.DataFrame({"embedding": list(map(printed, X)), "label": FRAME["label"]}))
    np.testing.assert_allclose(rows.features, X, rtol=1e-6)


@pytest.mark.parametrize(
    ("heading", "cell"), [("hidden", "[0.1 0.2 ... 0.9 1.0]"), ("embedding", "AAAAgD8AAABA")]
)
def test_vectors_that_cannot_be_read_are_neither_prose_nor_passed_over(heading, cell):
    with pytest.raises(ValueError, match=f"line 2 has .* under '{heading}'.*not a whole vector"):
        read(FRAME.assign(**{heading: cell}))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["none", "1", "2"], {}, ["none", "1", "2"]),
        (["1,000", "1", "2"], {}, ["1,000", "1", "2"]),
        (["-1", "0", "1"], {}, ["-1", "0", "1"]),
        (["C#", "C", "#N/A"], {}, ["C#", "C", ""]),
        (["-1", "0", "2"], {"no_label": "-1"}, ["", "0", "2"]),
        (["NA", "EU", "AF"], {"no_label": ""}, ["NA", "EU", "AF"]),
        *((["a", "b", f"b{mark}a"], {}, ["a", "b", "a\0b"]) for mark in ("#", "; ", "|", ",")),
    ],
)
def test_no_class_is_lost_or_made_up(cells, options, expected):
    assert read(FRAME.assign(label=cells * 10), **options).labels == expected * 10


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["-1", "0", "2"], "--no_label=-1"),
        (["NA", "EU", "AF"], "--no_label=NA"),
    ],
)
def test_labels_that_could_mean_two_things_are_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        read(FRAME.assign(label=cells * 10))


def test_a_merged_cell_labels_all_its_rows():
    FRAME.sort_values("label").to_excel("t.xlsx", index=False)
    book = openpyxl.load_workbook("t.xlsx")
    for first in 2, 12, 22:
        book.active.merge_cells(f"D{first}:D{first + 9}")
    book.save("t.xlsx")
    assert read_embeddings(Path("t.xlsx"), Reading()).labels == sorted(FRAME["label"])


def test_a_json_key_may_hold_values_of_several_types():
    frame = FRAME.assign(rating=["N/A", *X[1:, 0]], more=[{"a": 1}, [1], 2] * 10)
    frame.assign(embedding=X.tolist()).to_json("t.jsonl", orient="records", lines=True)
    rows = read_embeddings(Path("t.jsonl"), Reading())
    assert (rows.columns, rows.labels) == (["embedding"], list(FRAME["label"]))
    with Path("t.jsonl").open("a") as file:
        file.write('\n{"label": cat}\n')
    with pytest.raises(ValueError, match="line 32 of t.jsonl is not valid JSON"):
        read_embeddings(Path("t.jsonl"), Reading())


def test_an_empty_column_of_texts_does_not_give_way_to_a_number():
    rows = read(pd.DataFrame({"text": "", "score": X[:, 0], "label": FRAME["label"]}))
    assert len(rows.problems["rows without a text"]) == 30


def test_libsvm_pairs_may_be_in_any_order_and_a_bad_line_is_named():
    Path("t.svm").write_text("1 3:0.5 1:2 # a note\n\n-1 qid:4 2:1\n")
    rows = read_embeddings(Path("t.svm"), Reading())
    assert rows.features.to_dense().tolist() == [[0, 2, 0, 0.5], [0, 0, 1, 0]]
    Path("t.svm").write_text("1 1:2\n\n-1 2:1 2:3\n")
    with pytest.raises(ValueError, match="line 3 of t.svm is not in LIBSVM's format"):
        read_embeddings(Path("t.svm"), Reading())


def test_codes_counters_and_ignored_columns_are_no_features():
    tickets = [f"A/{row}" if row % 4 == 0 else 113800 + 7 * row for row in range(30)]
    frame = FRAME.assign(ticket=tickets, number=[*range(14), *range(16)], split=0)
    assert read(frame, ignored_columns=["b", "split"]).columns == ["a", "c"]


def test_a_column_that_is_mostly_empty_or_part_of_another_is_not_embedded():
    titles = [f"the parcel number {row}" for row in range(30)]
    frame = pd.DataFrame({"title": titles, "label": FRAME["label"], "body": ["a b c"] + [""] * 29})
    assert read(frame.assign(text=[f"{title} never came" for title in titles])).columns == ["text"]
