import unicodedata
from pathlib import Path

import pytest
from PIL import Image

from torchl01.vision._folders import FolderSource, find_unlabelled

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (4, 4)).save(root / name, "PNG")
    return FolderSource(root)


def listing(source, split):
    images = source.load(split, source.classes())
    names = [Path(name).relative_to(source.root).as_posix() for name in images.names]
    return dict(zip(names, images.labels.tolist(), strict=True))


def test_upper_case_extensions_nesting_and_any_script_are_found(tmp_path):
    expected = {"café/A.JPG": 0, "café/2024/b.Png": 0, "猫/c.WEBP": 1}
    source = make(tmp_path, *expected)
    assert source.classes() == ["café", "猫"]
    assert listing(source, "train") == expected
    assert source.load("val", source.classes()) is None


def test_hidden_files_and_system_litter_are_passed_over(tmp_path):
    litter = [".DS_Store", ".ipynb_checkpoints/a.png", "__MACOSX/a/x.png", "a/._1.png"]
    source = make(tmp_path, "a/1.png", "b/2.png", "a/.cache/3.png", "b/Thumbs.db", *litter)
    assert listing(source, "train") == {"a/1.png": 0, "b/2.png": 1}


@pytest.mark.parametrize("stray", ["a/photo.heic", "loose.png"])
def test_a_visible_file_that_is_left_out_is_named(tmp_path, stray):
    source = make(tmp_path, "a/1.png", "b/2.png", stray)
    with pytest.warns(UserWarning, match=f"skipped 1 file.*{Path(stray).name}"):
        assert len(listing(source, "train")) == 2


def test_a_validation_folder_that_lacks_a_class_keeps_the_numbers(tmp_path):
    decomposed = f"valid/{unicodedata.normalize('NFD', 'été')}/4.png"
    source = make(tmp_path, "Train/a/1.png", "Train/b/2.png", "Train/été/3.png", decomposed)
    assert listing(source, "val") == {decomposed: 2}


def test_a_class_unknown_to_the_model_is_named(tmp_path):
    source = make(tmp_path, "train/a/1.png", "train/b/2.png", "test/zebra/3.png")
    with pytest.raises(ValueError, match="zebra is not one of the model's classes"):
        listing(source, "test")


def test_a_class_may_be_called_train(tmp_path):
    assert make(tmp_path, "bus/1.png", "train/2.png").classes() == ["bus", "train"]


def test_links_are_followed_but_not_round_a_loop(tmp_path):
    make(tmp_path, "elsewhere/2.png")
    source = make(tmp_path / "root", "a/1.png")
    (source.root / "b").symlink_to(tmp_path / "elsewhere")
    (source.root / "a" / "again").symlink_to(source.root / "a")
    assert listing(source, "train") == {"a/1.png": 0, "b/2.png": 1}


def test_a_missing_empty_or_one_class_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        FolderSource(tmp_path / "nowhere").classes()
    with pytest.raises(ValueError, match="holds no images"):
        find_unlabelled(tmp_path)
    with pytest.raises(ValueError, match=r"at least two classes; found \['a'\]"):
        make(tmp_path, "a/1.png").classes()
