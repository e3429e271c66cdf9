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
        ("title,review,label", "on parcel {}," + PROSE + ",{label}", "review"),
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
    assert read(tmp_path, header, cells, text_column=header.split(",")[0]).kind == "texts"


def test_the_numbers_beside_texts_can_be_asked_for(tmp_path):
    table = tmp_path, "text,stars,label", PROSE + ",{}5,{label}"
    assert read(*table).kind == "texts"
    assert read(*table, text_column="none").columns == ["stars"]
    assert read(*table, Expected("embeddings", ["stars"])).columns == ["stars"]
    with pytest.raises(ValueError, match="has no column 'txt'"):
        read(*table, text_column="txt")


def test_a_row_without_a_text_is_a_problem(tmp_path):
    (tmp_path / "notes.csv").write_text("text,label\none,a\n,b\ntwo,b\n")
    rows = read_embeddings(tmp_path / "notes.csv", Reading())
    assert rows.problems == {"rows without a text": ["notes.csv, line 3"]}
