"""Class folders as people's disks hold them."""

import unicodedata
from pathlib import Path

import pytest

from torchl01.files.images import read_images
from torchl01.files.rows import Reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def listing(root, split="train"):
    rows = read_images(root, Reading())
    chosen = rows.labelled(split)
    names = [Path(rows.names[row]).relative_to(root).as_posix() for row in chosen]
    return dict(zip(names, rows.class_numbers(chosen, rows.classes()).tolist(), strict=True))


def test_upper_case_extensions_nesting_and_any_script_are_found(tmp_path):
    expected = {"café/A.JPG": 0, "café/2024/b.Png": 0, "猫/c.WEBP": 1}
    assert listing(make(tmp_path, *expected)) == expected


def test_hidden_files_and_system_litter_are_passed_over(tmp_path):
    litter = [".DS_Store", ".ipynb_checkpoints/a.png", "__MACOSX/a/x.png", "a/._1.png"]
    root = make(tmp_path, "a/1.png", "b/2.png", "a/.cache/3.png", "b/Thumbs.db", *litter)
    assert listing(root) == {"a/1.png": 0, "b/2.png": 1}


@pytest.mark.parametrize("stray", ["a/photo.cr2", "loose.png"])
def test_a_visible_file_that_is_left_out_is_named(tmp_path, stray):
    root = make(tmp_path, "a/1.png", "b/2.png", stray)
    with pytest.warns(UserWarning, match=f"skipped 1 file.*{Path(stray).name}"):
        assert len(listing(root)) == 2


def test_a_validation_folder_that_lacks_a_class_keeps_the_numbers(tmp_path):
    decomposed = f"valid/{unicodedata.normalize('NFD', 'été')}/4.png"
    root = make(tmp_path, "Train/a/1.png", "Train/b/2.png", "Train/été/3.png", decomposed)
    assert listing(root, "val") == {decomposed: 2}


def test_links_are_followed_but_not_round_a_loop(tmp_path):
    make(tmp_path, "elsewhere/2.png")
    root = make(tmp_path / "root", "a/1.png")
    (root / "b").symlink_to(tmp_path / "elsewhere")
    (root / "a" / "again").symlink_to(root / "a")
    assert listing(root) == {"a/1.png": 0, "b/2.png": 1}


def test_numbered_classes_are_in_the_order_of_their_values(tmp_path):
    expected = {"1/a.png": 0, "10/a.png": 2, "2/a.png": 1}
    assert listing(make(tmp_path, *expected)) == expected
