"""Cells that hold several tags, and cells that only look so."""

import numpy as np
import pandas as pd
import pytest

from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Reading, joined_tags

TAGS = [["cat"], ["dog"], ["cat", "dog"], [], ["dog", "sea lion"], ["sea lion"]]


@pytest.fixture
def read(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(60, 3)))

    def labels_of(columns, **options):
        table = pd.DataFrame(columns)
        table.iloc[np.arange(60) % len(table)].to_csv(tmp_path / "y.csv", index=False)
        reading = Reading(labels=tmp_path / "y.csv", **options)
        return read_embeddings(tmp_path / "x.npy", reading).labels[: len(table)]

    return labels_of


@pytest.mark.parametrize("heading", ["label", "tags"])
@pytest.mark.parametrize(
    "write",
    [
        list,
        tuple,
        set,
        frozenset,
        np.array,
        lambda tags: list(np.array(tags)),
        lambda tags: f"[{', '.join(tags)}]",
        lambda tags: f"{{{','.join(tags)}}}",
        lambda tags: {name: name in tags for name in ("cat", "dog", "sea lion")},
        ";".join,
        " | ".join,
        lambda tags: "".join(f"{tag}, " for tag in tags)[:-2],
    ],
)
def test_every_way_to_print_tags_is_read(read, heading, write):
    assert read({heading: [str(write(each)) for each in TAGS]}) == list(map(joined_tags, TAGS))


@pytest.mark.parametrize(
    "cells", [["[1]", "[1 2]"], ["[np.int64(1)]", "[np.int64(1), np.int64(2)]"]]
)
def test_printed_numbers_are_tags(read, cells):
    assert read({"label": cells}) == ["1", joined_tags("12")]
    assert read({"tags": ["1", "1,2"]}) == ["1", joined_tags("12")]


@pytest.mark.parametrize("mark", [" ", "/", "\n"])
def test_other_marks_join_tags_under_that_heading(read, mark):
    cells = ["cat", "dog", f"cat{mark}dog"]
    assert read({"tags": cells})[2] == joined_tags(["cat", "dog"])
    assert read({"label": cells})[2] == cells[2]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["C", "C#", "F#"], {}),
        (["(0, 10]", "(10, 20]"], {"tag_separator": "none"}),
        (["[0, 10]", "[10, 20]"], {"tag_separator": "none"}),
        (["Paris, France", "Paris", "France"], {"tag_separator": "none"}),
        (["Food, drink", "Law"], {"known_labels": ["Food, drink", "Law"], "has_tags": True}),
    ],
)
def test_names_stay_whole(read, cells, options):
    assert read({"tags": cells}, **options) == cells


def test_one_joined_cell_among_classes_is_asked_about(read):
    with pytest.raises(ValueError, match="line 3 has 'cat, dog'.*--tag_separator"):
        read({"label": ["cat", "cat, dog", *["cat", "dog"] * 29]})


def test_a_column_for_each_tag_may_leave_cells_empty(read):
    columns = {"cat": ["x", "", "x"], "dog": [0, 1, 1]}
    assert read(columns) == ["cat", "dog", joined_tags(["cat", "dog"])]
    with pytest.raises(ValueError, match="line 3 has '2' under 'dog'"):
        read(columns | {"dog": [0, 2, 1]}, label_column="cat,dog")


def test_escape_codes_are_not_taken_for_an_encoding(read):
    cells = ["\x1b[32mcat\x1b[0m", "dog"]
    assert read({"label": cells}) == cells


def test_the_items_of_lists_are_not_split(read):
    assert read({"tags": [["Food, drink", "Law"]]}) == [joined_tags(["Food, drink", "Law"])]
