"""The exports of Roboflow, Label Studio and Hugging Face."""

import csv
import io
import json
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import torch
from PIL import Image
from pyarrow import parquet

from torchl01.files.embeddings import read_embeddings
from torchl01.files.images import read_images
from torchl01.files.pictures import picture_of
from torchl01.files.rows import Expected, Reading, joined_tags

CLASSES = ["cat", "dog", "y"]
LABELS = [CLASSES[row % 3] for row in range(9)]
VECTORS = np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32)
NAMED = {"_type": "ClassLabel", "names": CLASSES}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def paint(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (2, 2)).save(path)


def write_csv(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def roboflow(flags_of_first):
    for split in "train", "valid":
        names = [f"{row}_jpg.rf.{split}.jpg" for row in range(9)]
        paint(*(f"data/{split}/{name}" for name in names))
        flags = [flags_of_first, *(np.eye(4, dtype=int)[row % 3 + 1] for row in range(1, 9))]
        lines = [
            ", ".join([name, *map(str, each)]) for name, each in zip(names, flags, strict=True)
        ]
        Path(f"data/{split}/_classes.csv").write_text(
            "\n".join(["filename, Unlabeled, cat, dog, y", *lines])
        )
    Path("data/README.roboflow.txt").write_text("exported")
    return read_images(Path("data"), Reading())


@pytest.mark.parametrize("flags", [(1, 0, 0, 0), (0, 0, 0, 0)])
def test_roboflows_columns_of_classes_are_labels(flags):
    rows = roboflow(flags)
    assert (rows.labels, rows.splits[-1], rows.problems) == (["", *LABELS[1:]] * 2, "val", {})


def test_several_classes_in_a_row_are_tags():
    assert roboflow((0, 1, 1, 0)).labels[0] == joined_tags(["cat", "dog"])


def test_one_hot_columns_label_texts_and_embeddings():
    flags = np.eye(2, dtype=int)[np.arange(9) % 2].tolist()
    write_csv(
        "t.csv", [["text", "ham", "spam"], *([f"text {n}", *each] for n, each in enumerate(flags))]
    )
    np.save("x.npy", VECTORS)
    for path, reading in ("t.csv", Reading()), ("x.npy", Reading(Path("t.csv"))):
        assert read_embeddings(Path(path), reading).labels[:3] == ["ham", "spam", "ham"]


def label_studio(form, data, choices):
    """Write an export whose tag of choices is called "kind"."""
    flat = [
        {
            **each,
            "id": n,
            "kind": c[0] if len(c) == 1 else {"choices": c},
            "annotator": 1,
            "annotation_id": n,
            "lead_time": n / 7,
        }
        for n, (each, c) in enumerate(zip(data, choices, strict=True))
    ]
    if form == "CSV":
        cells = [
            [json.dumps(v) if isinstance(v, dict) else v for v in row.values()] for row in flat
        ]
        write_csv("export.csv", [flat[0], *cells])
        return Path("export.csv")

    def annotation(chosen, **more):
        result = {
            "from_name": "kind",
            "to_name": "image",
            "type": "choices",
            "value": {"choices": chosen},
        }
        return {"id": 1, "result": [result], "was_cancelled": False, **more}

    tasks = [
        {
            "id": n,
            "data": each,
            "annotations": [annotation(["skipped"], was_cancelled=True), annotation(c)],
            "predictions": [annotation(["guess"])],
        }
        for n, (each, c) in enumerate(zip(data, choices, strict=True))
    ]
    Path("export.json").write_text(json.dumps(flat if form == "JSON_MIN" else tasks, indent=1))
    return Path("export.json")


FORMS = pytest.mark.parametrize("form", ["JSON", "JSON_MIN", "CSV"])


@FORMS
@pytest.mark.parametrize(
    "address",
    [
        "/data/upload/3/0a1b2c3d-my_shot_{}.png",
        "/data/local-files/?d=photos%2Fmy%20shot%20%28{}%29.png",
        "https://example.org/photos/my%20shot%20({}).png?token=1",
    ],
)
def test_label_studios_addresses_find_the_images(form, address):
    paint(*(f"photos/my shot ({row}).png" for row in range(9)))
    export = label_studio(
        form, [{"image": address.format(row)} for row in range(9)], [[c] for c in LABELS]
    )
    rows = read_images(Path("photos"), Reading(export))
    assert (rows.labels, rows.problems) == (LABELS, {})


@FORMS
def test_label_studios_texts_are_read_with_several_choices_too(form):
    data, choices = (
        [{"message": f"it came on day {row}"} for row in range(9)],
        [[c] for c in LABELS],
    )
    rows = read_embeddings(label_studio(form, data, choices), Reading())
    assert (rows.kind, rows.labels, rows.texts[2]) == ("texts", LABELS, "it came on day 2")
    rows = read_embeddings(label_studio(form, data, [CLASSES, *choices[1:]]), Reading())
    assert rows.labels == [joined_tags(CLASSES), *LABELS[1:]]


@pytest.mark.parametrize("imported", ["category", "label", "kind"])
def test_label_studios_choices_come_before_what_was_imported(imported):
    data = [{"text": f"day {row}", imported: "ab"[row % 2]} for row in range(9)]
    choices = [[each] for each in LABELS]
    assert read_embeddings(label_studio("JSON", data, choices), Reading()).labels == LABELS
    if imported != "kind":
        with pytest.raises(ValueError, match=f"could be under '{imported}', 'kind'"):
            read_embeddings(label_studio("CSV", data, choices), Reading())


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ([{"label": name} for name in CLASSES], ["cat", "", ""]),
        ([{"label": "cat"}] * 3, ["cat", "not cat", ""]),
        ([{"accept": [name]} for name in CLASSES], ["cat", "", ""]),
    ],
)
def test_only_what_prodigy_accepted_has_its_label(asked, expected):
    pairs = zip(asked, ["accept", "reject", "ignore"], strict=True)
    tasks = [{"text": answer, **each, "answer": answer} for each, answer in pairs]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, tasks)))
    assert read_embeddings(Path("a.jsonl"), Reading()).labels == expected


def test_doccanos_joined_labels_are_multi_label():
    write_csv("all.csv", [["id", "text", "Comments", "label"], [1, "a text", "[]", "cat#dog"]])
    assert read_embeddings(Path("all.csv"), Reading()).labels == [joined_tags(["cat", "dog"])]


def test_a_name_with_invisible_marks_is_found():
    names = ["a \u200e1.png", " b.png", "c.png"]
    paint(*(f"photos/{name}" for name in names))
    write_csv("l.csv", [["file", "label"], *zip(names, CLASSES, strict=True)])
    assert read_images(Path("photos"), Reading(Path("l.csv"))).labels == ["dog", "cat", "y"]


def write_parquet(path, columns, **features):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table = pa.table(
        columns, metadata={"huggingface": json.dumps({"info": {"features": features}})}
    )
    if str(path).endswith(".arrow"):
        with pa.ipc.new_stream(str(path), table.schema) as stream:
            stream.write_table(table)
    else:
        parquet.write_table(table, path)
    return Path(path)


@pytest.mark.parametrize(
    "vectors",
    [
        VECTORS.tolist(),
        VECTORS[:, None].tolist(),
        pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS),
        pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS.reshape(9, 1, 4)),
        pa.FixedSizeListArray.from_arrays(pa.array(VECTORS.astype(np.float16).flatten()), 4),
    ],
    ids=["lists", "lists of one list", "tensors", "tensors of one row", "float16"],
)
def test_class_names_and_any_column_of_vectors_are_read(vectors):
    columns = {"hidden": vectors, "score": VECTORS[:, 0], "species": [-1, *np.arange(1, 9) % 3]}
    rows = read_embeddings(write_parquet("a.parquet", columns, species=NAMED), Reading())
    assert rows.labels == ["", *LABELS[1:]]
    torch.testing.assert_close(rows.features, torch.tensor(VECTORS), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "column",
    [
        VECTORS.reshape(9, 2, 2).tolist(),
        pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS.reshape(9, 2, 2)),
        [{"bytes": b"RIFF", "path": "a.wav"}] * 9,
    ],
    ids=["lists of lists", "matrices", "audio"],
)
def test_notes_never_stand_in_for_a_column_that_cannot_be_used(column):
    path = write_parquet("a.parquet", {"data": column, "score": VECTORS[:, 0], "label": LABELS})
    with pytest.raises(ValueError, match="'data' of a.parquet .* neither an image nor a vector"):
        read_embeddings(path, Reading())


def test_lists_of_class_labels_are_multi_label_only_if_a_row_has_several():
    def read(first):
        columns = {"x": VECTORS.tolist(), "labels": [first, *([row % 3] for row in range(1, 9))]}
        features = {"_type": "Sequence", "feature": NAMED}
        return read_embeddings(write_parquet("a.parquet", columns, labels=features), Reading())

    assert read([]).labels == ["", *LABELS[1:]]
    assert not read([]).has_tags and read([0, 1]).labels[0] == joined_tags(["cat", "dog"])


@pytest.mark.parametrize(
    "name",
    [
        "data/{split}-0000{n}-of-00002.parquet",
        "default/{split}/000{n}.parquet",
        "{split}/data-0000{n}-of-00002.arrow",
    ],
)
def test_a_folder_of_shards_holds_images_and_splits(name):
    for shade, (split, n) in enumerate([("train", 0), ("train", 1), ("test", 0)]):
        Image.new("L", (2, 2), shade).save(stored := io.BytesIO(), "PNG")
        columns = {
            "img": [{"bytes": stored.getvalue(), "path": None}] * 3,
            "label": [0, 1, 2],
            "width": [1.5, 2, 3],
            "height": [1.5, 5, 3],
        }
        write_parquet(
            f"set/{name.format(split=split, n=n)}", columns, img={"_type": "Image"}, label=NAMED
        )
    rows = read_embeddings(Path("set"), Reading())
    assert (rows.kind, rows.labels, rows.splits) == ("images", LABELS, ["train"] * 6 + ["test"] * 3)
    assert [picture_of(rows, row).getpixel((0, 0))[0] for row in (0, 3, 6)] == [0, 1, 2]


def test_each_shard_names_its_own_classes():
    shards = {
        "train": (CLASSES, 0),
        "test_matched": (CLASSES[1:], 0),
        "unsupervised": (CLASSES, -1),
    }
    for split, (names, code) in shards.items():
        columns = {"x": VECTORS[:1].tolist(), "label": [code]}
        write_parquet(
            f"set/{split}-00000-of-00001.parquet", columns, label=NAMED | {"names": names}
        )
    rows = read_embeddings(Path("set"), Reading())
    assert (rows.labels, rows.splits) == (["cat", "dog", ""], ["train", "test", "unlabelled"])


def test_two_data_sets_in_a_folder_are_not_joined():
    for name in "english", "french":
        write_parquet(
            f"set/{name}/train-00000-of-00001.parquet", {"x": VECTORS.tolist(), "label": LABELS}
        )
    with pytest.raises(ValueError, match="several data sets"):
        read_embeddings(Path("set"), Reading())


def test_columns_that_are_plainly_notes_are_no_features_unless_a_model_has_them():
    header = ["file", "width", "user_id", "fold", "number", "grid", "b", "label"]
    write_csv(
        "t.csv",
        [header, *([f"{n}.jpg", n % 7, n % 5, n % 4, n, n / 3, n / 9, n % 2] for n in range(30))],
    )
    assert read_embeddings(Path("t.csv"), Reading()).columns == ["grid", "b"]
    fitted = ["user_id", "number", "b"]
    assert (
        read_embeddings(Path("t.csv"), Reading(), True, Expected("embeddings", fitted)).columns
        == fitted
    )


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3)])
def test_four_unnamed_arrays_are_two_splits(order):
    arrays = VECTORS[:6], np.array(LABELS[:6]), VECTORS[6:], np.array(LABELS[6:])
    np.savez("a.npz", *(arrays[each] for each in order))
    rows = read_embeddings(Path("a.npz"), Reading())
    assert (rows.labels, rows.splits) == (LABELS, ["train"] * 6 + ["test"] * 3)


@pytest.mark.parametrize("module", [b"numpy.core.", b"numpy._core."])
def test_arrays_of_either_major_numpy_open(module):
    torch.save(
        {"x": VECTORS, "y": list(np.arange(9) % 3)}, "a.pt", _use_new_zipfile_serialization=False
    )
    content = Path("a.pt").read_bytes().replace(b"numpy._core.", b"numpy.core.")
    Path("a.pt").write_bytes(content.replace(b"numpy.core.", module))
    assert read_embeddings(Path("a.pt"), Reading()).labels[:3] == ["0", "1", "2"]


def test_deep_nesting_is_refused():
    Path("a.jsonl").write_text('{"label":' + "[" * 10**6 + "]" * 10**6 + "}")
    with pytest.raises(ValueError, match="nested too deeply"):
        read_embeddings(Path("a.jsonl"), Reading())


def test_a_file_larger_than_memory_is_refused_for_that():
    np.save("x.npy", VECTORS)
    os.truncate("x.npy", 10**13)  # It takes no room on the disk.
    with pytest.raises(MemoryError, match="reading x.npy needs over 10,000.0 GB"):
        read_embeddings(Path("x.npy"), Reading())


def test_a_file_of_texts_is_cut_only_at_line_ends():
    Path("a.txt").write_bytes("one\u2028two\r\n\rthree\x0cfour\n".encode())
    rows = read_embeddings(Path("a.txt"), Reading(), False, Expected(kind="texts"))
    assert rows.texts == ["one\u2028two", "", "three\x0cfour"]
