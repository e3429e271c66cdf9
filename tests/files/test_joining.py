"""Each label of another file goes to the row that it is for, or the line is named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Reading

LABELS = list("abcabcbb")
FEATURES = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3))).add_prefix("f")
TEXTS = [f"the parcel number {row} never came" for row in range(8)]
ORDER = [5, 2, 7, 0, 3, 6, 1, 4]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def joined(data, labels):
    data.to_csv("data.csv", index=False)
    labels.to_csv("labels.csv", index=False)
    return read_embeddings(Path("data.csv"), Reading(Path("labels.csv")))


@pytest.mark.parametrize(
    ("ours", "theirs", "cells"),
    [
        ("id", "id", [f"r{row}" for row in range(8)]),
        ("path", "File name", [f"{row}.wav" for row in range(8)]),
        ("ticket_id", "ticket_id", [90 - row for row in range(8)]),
        ("text", "text", TEXTS),
        ("text", "sentence", TEXTS),
        ("index", "index", [3 * row for row in range(8)]),
    ],
)
def test_a_shuffled_table_is_paired_by_what_both_have(ours, theirs, cells):
    table = pd.DataFrame({theirs: cells, "label": LABELS, "split": ["train"] * 7 + ["test"]})
    rows = joined(FEATURES.assign(**{ours: cells}), table.iloc[ORDER])
    assert (rows.labels, rows.splits[-1], rows.problems) == (LABELS, "test", {})


def test_an_archives_ids_pair_too():
    ids = np.arange(8) * 7
    np.savez("x.npz", x=FEATURES, ids=ids)
    np.savez("y.npz", y=np.array(LABELS)[ORDER], ids=ids[ORDER])
    assert read_embeddings(Path("x.npz"), Reading(Path("y.npz"))).labels == LABELS


def test_a_disagreement_names_the_line_and_labels_no_row():
    table = pd.DataFrame({"id": range(8), "text": TEXTS, "label": LABELS})
    data = table.drop(columns="label")
    table.loc[2, "text"], table.loc[5, "id"] = "quite another text", 99
    rows = joined(data, table)
    cases = rows.problems["lines that match no row"]
    assert [case.partition(":")[0] for case in cases] == [
        "labels.csv, line 4",
        "labels.csv, line 7",
    ]
    assert rows.labelled() == [0, 1, 3, 4, 6, 7]


def test_ids_of_other_rows_never_pair_by_position():
    rows = joined(FEATURES.assign(id=range(8)), pd.DataFrame({"id": range(8, 16), "label": LABELS}))
    assert not rows.labelled() and len(rows.problems["lines that match no row"]) == 8


def test_repeated_ids_pair_only_in_one_order():
    ids = [row // 2 for row in range(8)]
    table = pd.DataFrame({"id": ids, "label": LABELS})
    assert joined(FEATURES.assign(id=ids), table).labels == LABELS
    with pytest.raises(ValueError, match="line 2: several rows have id '2'"):
        joined(FEATURES.assign(id=ids), table.iloc[ORDER])


@pytest.mark.parametrize("data", [FEATURES, FEATURES.assign(index=range(8))])
def test_an_index_out_of_order_is_refused(data):
    with pytest.raises(ValueError, match="line 2: by its index, the table is in another order"):
        joined(data, pd.DataFrame({"index": ORDER, "label": LABELS}))


def test_a_corrected_table_goes_by_its_index_and_a_lost_one_is_named():
    table = pd.DataFrame({"index": range(8), "label": LABELS, "checked_as": ""}).iloc[ORDER]
    assert joined(FEATURES, table).labels == LABELS
    table["index"] = table["index"].where(table["index"] != 7)
    rows = joined(FEATURES, table)
    assert rows.problems["lines that match no row"] == ["labels.csv, line 4: index ''"]
    assert rows.labels == [*LABELS[:7], ""]


def test_a_corrected_table_of_one_column_of_texts_serves_for_several():
    data = pd.DataFrame({"title": [f"on parcel {row}" for row in range(8)], "body": TEXTS})
    table = pd.DataFrame({"index": range(8), "label": LABELS, "text": TEXTS, "checked_as": ""})
    assert joined(data, table.iloc[ORDER]).labels == LABELS
