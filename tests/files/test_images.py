"""Folders that look like splits, and tables that name images."""

from pathlib import Path

import pytest

from torchl01.files.images import read_images
from torchl01.files.rows import Reading, require

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names, **tables):
    for name in names:
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        Path("data", name).touch()
    for name, text in tables.items():
        Path("data", f"{name}.csv").write_text(text, "utf-8")


def read(table=None, root="data"):
    if table is not None:
        Path("table.csv").write_text(table, "utf-8")
    rows = read_images(Path(root), Reading(table and Path("table.csv")))
    pairs = zip(rows.splits, rows.labels, strict=True)
    return [f"{split} {label}".strip() for split, label in pairs], rows.problems


@pytest.mark.parametrize(
    ("train", "other", "role"),
    [
        ("seg_train", "seg_test", "test"),
        ("seg_train/seg_train", "seg_test/seg_test", "test"),
        ("training_set", "test_set", "test"),
        ("TrainData", "validation data", "val"),
        ("train", "dev", "val"),
        ("train", "eval", "test"),
        ("train2017/images", "val2017/images", "val"),
        ("pets-train", "pets-test", "test"),
        ("archive/trainset", "archive/testset", "test"),
        ("xtrain", "xtest", "test"),
        (".", "test", "test"),
    ],
)
def test_splits_are_understood(train, other, role):
    make(f"{train}/cat/1.png", f"{train}/dog/2.png", f"{other}/dog/3.png")
    assert read() == (["train cat", "train dog", f"{role} dog"], {})


@pytest.mark.parametrize(
    "classes",
    [("bus", "car", "train"), ("invalid", "valid"), ("test_tube", "train_station"), ("dev", "ops")],
)
def test_classes_may_sound_like_splits(classes):
    make(*(f"{name}/1.png" for name in classes))
    assert read() == ([f"train {name}" for name in classes], {})


@pytest.mark.parametrize(
    ("names", "folder"),
    [
        (["cat/1.png", "dog/2.png", "test/3.png"], "test"),
        (["train/cat/1.png", "train/dog/2.png", "extra/cat/3.png"], "extra"),
        (["train/cat/1.png", "train/dog/2.png", "train_old/cat/3.png"], "train_old"),
    ],
)
def test_a_folder_that_is_neither_is_reported(names, folder):
    make(*names)
    found, problems = read()
    assert sorted(found) == ["train", "train cat", "train dog"]
    assert list(problems.values()) == [[str(Path("data", folder))]]


def test_flat_splits_are_never_classes():
    make("train/1.png", "test/2.png")
    with pytest.raises(ValueError, match="have no labels.*--labels"):
        read()


def test_flat_splits_take_the_tables_beside_them():
    make("train/1.png", "train/2.png", "test/1.png", train="id,label\n1,a\n2,b", test="id\n1")
    assert read() == (["train a", "train b", "test"], {})
    assert read(root="data/train") == (["train a", "train b"], {})


def test_folders_that_may_be_unnamed_splits_are_reported():
    make(*(f"{part}/{name}/1.png" for part in "AB" for name in ("cat", "dog")))
    found, problems = read()
    assert (found, list(problems.values())) == (["train A"] * 2 + ["train B"] * 2, [["A, B"]])


@pytest.mark.parametrize(
    "table",
    [
        "file,label\nx/é.jpg,b\nx/007.PNG,a",
        "Label;File Name\na;007.png\nb;É.JPG",
        "image_id,species\n7,a\né,b",
        ",picture,class\n0,data\\x\\007.PNG,a\n1,C:\\copy\\x\\e\u0301.jpg,b",
        "./x/007.PNG a\n./x/é.jpg b",
        "007.PNG,a\né.jpg,b\né.jpg,b",
    ],
)
def test_a_file_is_found_however_a_table_names_it(table):
    make("x/007.PNG", "x/é.jpg")
    assert read(table) == (["train a", "train b"], {})


def test_a_table_overrides_the_folders_and_keeps_their_splits():
    make("train/cat/1.png", "train/dog/1.png", "val/dog/1.png")
    table = "file,label\ntrain/cat/1.png,dog\ntrain/dog/1.png,\nval/dog/1.png,cat"
    assert read(table) == (["train dog", "train", "val cat"], {})


def test_every_mismatch_is_reported_at_once():
    make("a/1.png", "b/1.png", "b/2.png", "b/3.png", "b/4.png")
    found, problems = read("file,label\n1.png,x\na/2.png,x\n3.png,x\n3.png,y\n4.png,y")
    assert found == ["train"] * 4 + ["train y"]
    assert {kind: [case.split()[0] for case in cases] for kind, cases in problems.items()} == {
        "rows that fit several files, and need the folder": ["'1.png'"],
        "rows without a file": ["'a/2.png'"],
        "files with two labels": ["'3.png'"],
        "files without a row": [str(Path("data", n)) for n in ("a/1.png", "b/1.png", "b/2.png")],
    }


def test_a_table_of_other_files_is_refused():
    make("1.png")
    with pytest.raises(ValueError, match="no column of table.csv names the images.*'other.png'"):
        read("file,label\nother.png,a")


def test_a_broken_link_is_not_said_to_be_absent():
    Path("link").symlink_to("gone")
    with pytest.raises(FileNotFoundError, match="link is a link to gone"):
        require(Path("link"), "the path")


@pytest.mark.parametrize("train", ["train", "train_augmented"])
@pytest.mark.parametrize("test", ["test", "test/test", "test/unknown"])
def test_unlabelled_test_images_make_no_class(train, test):
    make(f"{train}/cat/1.png", f"{train}/dog/2.png", f"{test}/3.png")
    assert read() == (["train cat", "train dog", "test"], {})


def test_a_folder_of_splits_is_no_class():
    make(*(f"all/{part}/{name}/1.png" for part in ("train", "val") for name in "ab"), "test/1.png")
    found, problems = read()
    assert set(found) == {"train"}
    assert list(problems.values()) == [[str(Path("data", name)) for name in ("test", "all")]]


@pytest.mark.parametrize(("labels", "problems"), [("aab", 0), ("abb", 1)])
def test_a_table_beside_class_folders_must_agree_with_them(labels, problems):
    table = "file,label\n" + "".join(f"{n}.png,{label}\n" for n, label in enumerate(labels))
    make("train/0/0.png", "train/0/1.png", "train/1/2.png", train=table)
    found, reported = read()
    assert (found, len(reported)) == (["train 0", "train 0", "train 1"], problems)


def test_one_table_may_label_every_split():
    make("train/1.png", "test/1.png", metadata="file_name,label\ntrain/1.png,a\ntest/1.png,b")
    assert read() == (["train a", "test b"], {})


def test_a_missing_training_image_gives_no_label_to_a_test_image():
    make("train/1.png", "test/1.png", "test/2.png")
    found, problems = read("file,label\n1.png,a\n2.png,b")
    assert (found, list(problems)) == (["train a", "test", "test"], ["rows without a file"])


def test_labels_that_are_folders_names_stand_as_they_are():
    make("Cat/1.png", "NA/2.png", "cat/3.png")
    table = "file,label\n1.png,cat\n2.png,NA\n3.png,Cat"
    assert read(table) == (["train cat", "train NA", "train Cat"], {})
