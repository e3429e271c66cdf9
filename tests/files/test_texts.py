import pytest

from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Expected, Reading

PROSE = "the parcel number {} never came"


def read(tmp_path, header, cells, expected=Expected(), **options):
    lines = [header, *(cells.format(*[row] * 4, label="ab"[row % 2]) for row in range(30))]
    (tmp_path / "notes.csv").write_text("\n".join(lines), "utf-8")
    return read_embeddings(tmp_path / "notes.csv", Reading(**options), True, expected)


@pytest.mark.parametrize(
    ("header", "cells", "column"),
    [
        ("text,label", "word{},{label}", "text"),
        ("Message,label", PROSE + ",{label}", "Message"),
        ("sentence,sentiment", PROSE + ",{label}", "sentence"),
        ("user,stars,score,body,label", "u{},5,0.{}," + PROSE + ",{label}", "body"),
        ("内容,label", "包裹{}一直没有送到,{label}", "内容"),
    ],
)
def test_the_column_of_texts_is_found(tmp_path, header, cells, column):
    rows = read(tmp_path, header, cells)
    assert (rows.kind, rows.columns, rows.labels[:2]) == ("texts", [column], ["a", "b"])
    assert rows.texts == rows.own_columns[column]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("text,a,b,label", PROSE + ",0.{},1.{},{label}"),
        ("text,vector,label", PROSE + ',"[{}, 1]",{label}'),
        ("title,age,label", "Mrs,{}7,{label}"),
    ],
)
def test_numbers_that_are_features_stay_so_unless_a_column_is_named(tmp_path, header, cells):
    assert read(tmp_path, header, cells).kind == "embeddings"
    assert read(tmp_path, header, cells, text_columns=header.split(",")[:1]).kind == "texts"


def test_the_numbers_beside_texts_can_be_asked_for(tmp_path):
    table = tmp_path, "text,stars,label", PROSE + ",{}5,{label}"
    assert read(*table).kind == "texts"
    assert read(*table, text_columns=["none"]).columns == ["stars"]
    assert read(*table, Expected("embeddings", ["stars"])).columns == ["stars"]
    with pytest.raises(ValueError, match="has no column 'txt'"):
        read(*table, text_columns=["txt"])


@pytest.mark.parametrize("header", ["body,Subject", "sentence1,sentence2", "premise,hypothesis"])
def test_texts_with_usual_headings_are_joined_shortest_first(tmp_path, header):
    rows = read(tmp_path, f"{header},reason,label", f"{PROSE},parcel {{}},{PROSE},{{label}}")
    assert rows.columns == header.split(",")[::-1]
    assert rows.texts[3] == "parcel 3\n" + PROSE.format(3)


def test_other_columns_of_prose_are_asked_about(tmp_path):
    table = tmp_path, "claim,evidence,label", f"{PROSE},{PROSE},{{label}}"
    with pytest.raises(ValueError, match="could be under 'claim', 'evidence'"):
        read(*table)
    assert read(*table, text_columns=["claim", "evidence"]).columns == ["claim", "evidence"]


def test_a_row_without_a_text_is_a_problem(tmp_path):
    (tmp_path / "notes.csv").write_text("text,label\none,a\n,b\ntwo,b\n")
    rows = read_embeddings(tmp_path / "notes.csv", Reading())
    assert rows.problems == {"rows without a text": ["notes.csv, line 3"]}
