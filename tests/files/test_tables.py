"""A table gives the same rows however it was saved, or says what is ambiguous."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Expected, Reading
from torchl01.files.table_formats import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = ["café", "dog", "ice cream"] * 2
FRAME = pd.DataFrame(
    {"a": [0.5, -1.25, 3, 4, 5, 6], "b": [1234.5, 2, 3000, 4, -5e-7, 6], "label": LABELS}
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


def saved(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


def features(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_embeddings(tmp_path / name, Reading(**options))


def labels(tmp_path, content, rows=6, **options):
    np.save(tmp_path / "x.npy", np.ones((rows, 2)))
    (tmp_path / "y.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_embeddings(tmp_path / "x.npy", Reading(tmp_path / "y.csv", **options)).labels


SAME = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"ends {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")},
    **{f"parted by {sep!r}": CSV.replace(",", sep) for sep in (";", "\t", "|", ", ")},
    "decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "grouped": CSV.replace("1234.5", '"1,234.5"').replace("3000.0", '"3,000"'),
    "grouped by points": EUROPEAN.replace("1234,5", "1.234,5").replace("3000,0", "3.000"),
    "grouped by spaces": EUROPEAN.replace("1234,5", "1\xa0234,5").replace("-", "−"),
    "declared": "sep=;\n" + EUROPEAN,
    "upper case": CSV.replace("a,b,label", "A,B, LABEL "),
    "title": "Labels\n\nExported 1 May, by hand\n" + CSV,
    "padded title": "Labels;;\n;;\n" + EUROPEAN + ";;\n",
    "index": FRAME.to_csv(),
    "numbered columns": CSV.replace("a,b", "0,1"),
    "id and text": FRAME.assign(ID=range(6), note="some, words").to_csv(index=False),
    "lists": pd.DataFrame({"e": FRAME[["a", "b"]].values.tolist(), "label": LABELS}).to_csv(),
    "repeated header": CSV.replace("4.0,4.0", "a,b,label\n4.0,4.0"),
    "decomposed accents": CSV.replace("é", "e\u0301", 1),
    "parquet": saved(FRAME.astype({"label": "category"}).to_parquet),
    "parquet of lists": saved(
        pd.DataFrame({"n": 7, "e": list(FRAME[["a", "b"]].values), "Label": LABELS}).to_parquet
    ),
    "numpy": "# a b label\n" + FRAME.to_csv(sep=" ", index=False, header=False),
    "R": FRAME.set_axis(range(1, 7)).to_csv(index_label=False),
    "label codes": FRAME.assign(label_id=[0, 1, 2] * 2).to_csv(index=False),
    "parquet with an index and an empty column": saved(
        FRAME.assign(k=[9, 4, 7, 1, 3, 2], notes=np.nan).set_index("k").to_parquet
    ),
    "excel": saved(FRAME.to_excel, index=False, startrow=2),
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_of_features_reads_alike(tmp_path, form):
    rows = features(tmp_path, SAME[form])
    assert (rows.labels, rows.problems) == (LABELS, {})
    np.testing.assert_allclose(rows.features, FRAME[["a", "b"]], rtol=1e-6)


def test_json_lines_and_a_table_without_a_header_read_alike(tmp_path):
    lines = "\n".join(map(json.dumps, FRAME.to_dict("records")))
    bare = CSV.partition("\n")[2]
    for rows in (features(tmp_path, lines, "a.jsonl"), features(tmp_path, bare, label_column="3")):
        assert rows.labels == LABELS
        np.testing.assert_allclose(rows.features, FRAME[["a", "b"]], rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "label\n{}",
        "{}",
        "species\n{}",
        "My list of labels\n\nLabel\n{}\n\n",
        "Labels\nlabel\n{}",
    ],
)
def test_a_lone_column_needs_no_usual_header(tmp_path, text):
    assert labels(tmp_path, text.format("\n".join(LABELS))) == LABELS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("label,\na,\nb,\n", ["a", "b"]),
        ("label\ntench, a fish\nowl, a bird\n", ["tench, a fish", "owl, a bird"]),
        ("label\na\n\nb\n", ["a", "", "b"]),
        ('text\tlabel\n"so he said\ta\nfine" then\tb\n', ["a", "b"]),
        ('text,intent\n"two\nlines",a\nx,b\n', ["a", "b"]),
        ("i,label\n0,1.0\n1,\n2,NaN\n3,2\n4,-100\n", ["1", "", "", "2", ""]),
        ("0.000e+00\n1.000e+01\n", ["0", "10"]),
        ("label\n007\n7\n'007\n", ["007", "7", "007"]),
        ("label\n'=1+1\n'tis\nnull\nNone\n", ["=1+1", "'tis", "null", "None"]),
        ('0\n1.0\n""\n0.0\n""\n', ["1", "", "0", ""]),
        ("label\ndog\nlabel\ntext\n", ["dog", "label", "text"]),
        ("dog\ndog\ntext\n", ["dog", "dog", "text"]),
        ("id;label\n1;0,5\n2;1,0\n", ["0.5", "1"]),
        ("class,label\na,x\nb,y\n", ["x", "y"]),
    ],
)
def test_labels_keep_their_meaning(tmp_path, text, expected):
    assert labels(tmp_path, text, len(expected)) == expected


def test_spellings_of_a_class_are_joined_unless_they_are_an_alphabet(tmp_path):
    text = "label\ncat\nCat\ncat\nDOG\ndog\ndog\n"
    with pytest.warns(UserWarning, match="'cat' = 'Cat'.*--case_sensitive"):
        assert labels(tmp_path, text) == ["cat"] * 3 + ["dog"] * 3
    assert len(set(labels(tmp_path, text, case_sensitive=True))) == 4
    with pytest.warns(UserWarning, match="kept apart"):
        assert labels(tmp_path, "\n".join(["label", *"aAbBcC"])) == list("aAbBcC")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1252", ["café", "Größe"]), ("cp1251", ["кошка", "собака"]), ("cp932", ["ねこ", "いぬ"])],
)
def test_a_code_page_is_guessed_aloud_or_given(tmp_path, encoding, names):
    data = "\n".join(["label", *names]).encode(encoding)
    with pytest.warns(UserWarning, match="not UTF-8, and was read as .*--encoding"):
        assert labels(tmp_path, data, 2) == names
    assert labels(tmp_path, data, 2, encoding=encoding) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b,label\n", "a header and no rows"),
        ('a,label\n"1,234",x\n"5,678",y\n', "line 2 has '1,234'.*decimals or thousands"),
        ("a;label\n1.200;x\n35;y\n", "line 2 has '1.200'.*decimals or thousands"),
        ("a,b,label\n1,2,x\n0,5,2,y\n", "line 3 .* has 4 cells and its header 3"),
        ('a,label\n1,"x\n2,y\n', "line 2 .* opens a quotation mark"),
        ("a,label,Label\n1,x,y\n", "could be under 'label', 'Label'"),
        ("a,b,kind\n1,2,x\n", "no column 'label'.*--label_column.*'kind'"),
        ("file,label\na.png,x\n", "no columns of numbers.*--labels"),
        (CSV.encode() + b"1,2,\xff\n", "line 8 .* not valid utf-8"),
        (b"PAR1 and no more", "cannot read the Parquet file"),
    ],
)
def test_an_ambiguous_or_broken_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        features(tmp_path, content)


def test_every_bad_cell_is_listed(tmp_path):
    rows = features(tmp_path, CSV.replace("-1.25", "about 1").replace("3000.0", ""))
    assert rows.report().splitlines()[1:] == [
        "  table.csv, line 3: 'a' is 'about 1'",
        "  table.csv, line 4: 'b' is ''",
    ]
    assert rows.labelled() == [0, 3, 4, 5]


def test_labels_pair_by_position_and_must_be_as_many(tmp_path):
    assert labels(tmp_path, "index,label\n70,a\n4,b\n", 2) == ["a", "b"]
    with pytest.raises(ValueError, match="has 2 labels and .*x.npy has 3 rows"):
        labels(tmp_path, "species\na\nb\n", 3)


def test_a_fitted_model_takes_its_columns_by_name(tmp_path):
    FRAME[["b", "a"]].assign(extra=1.0).to_csv(path := tmp_path / "new.csv", index=False)
    rows = read_embeddings(path, Reading(), False, Expected("embeddings", ["A", "b"]))
    np.testing.assert_allclose(rows.features, FRAME[["a", "b"]], rtol=1e-6)
    with pytest.raises(ValueError, match="no numbers under the model's 'c'"):
        read_embeddings(path, Reading(), False, Expected("embeddings", ["a", "c"]))


def test_labels_never_pass_for_features_unnoticed(tmp_path):
    frame = pd.DataFrame({"x": np.sin(range(30)), "y": np.cos(range(30)), "kind": [0, 1, 2] * 10})
    (table := tmp_path / "labels.csv").write_text(frame[["kind"]].to_csv(index=False))
    assert features(tmp_path, frame.to_csv(), labels=table).columns == ["x", "y"]
    table.write_text(frame[["kind"]].to_csv(index=False, header=["label"]))
    assert features(tmp_path, frame.to_csv(), labels=table, label_column="kind").columns == [
        "x",
        "y",
    ]
    assert features(tmp_path, frame.to_csv(), labels=table).columns == ["x", "y"]
    assert features(tmp_path, frame.assign(label=list("abc") * 10).to_csv()).columns == ["x", "y"]


def test_a_long_cell_is_read_and_the_csv_limit_is_left_as_it_was(tmp_path):
    limit, path = csv.field_size_limit(), tmp_path / "long.csv"
    path.write_text(f"text,label\n{'a' * (limit + 1)},cat\n")
    assert len(read_table(path, Reading()).cells(0)[0]) == limit + 1
    assert csv.field_size_limit() == limit
