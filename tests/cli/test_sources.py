import unicodedata
from pathlib import Path

import pytest
from PIL import Image

from torchl01.cli.config.sources import FolderSource
from torchl01.files.rows import Reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:classes of one row")


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (4, 4)).save(root / name, "PNG")
    return FolderSource(root, Reading(lenient=True), skip_bad=False, decode=False)


def listing(source, split):
    images = source.load(split, source.classes())
    names = [Path(name).relative_to(source.root).as_posix() for name in images.names]
    return dict(zip(names, map(source.classes().index, images.labels), strict=True))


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


@pytest.mark.parametrize("stray", ["a/photo.cr2", "loose.png"])
def test_a_visible_file_that_is_left_out_is_named(tmp_path, stray):
    source = make(tmp_path, "a/1.png", "b/2.png", stray)
    with pytest.warns(UserWarning, match=f"skipped 1 file.*{Path(stray).name}"):
        assert len(listing(source, "train")) == 2


def test_a_validation_folder_that_lacks_a_class_keeps_the_numbers(tmp_path):
    decomposed = f"valid/{unicodedata.normalize('NFD', 'été')}/4.png"
    source = make(tmp_path, "Train/a/1.png", "Train/b/2.png", "Train/été/3.png", decomposed)
    assert listing(source, "val") == {decomposed: 2}


def test_a_class_unknown_to_the_model_is_named(tmp_path):
    source = make(tmp_path, "train/a/1.png", "train/b/2.png", "test/a/4.png", "test/zebra/3.png")
    with pytest.raises(ValueError, match="(?s)labels that the model lacks.*zebra"):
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
        make(tmp_path / "nowhere").classes()
    with pytest.raises(ValueError, match="holds no images"):
        make(tmp_path).classes()
    with pytest.raises(ValueError, match="at least two classes are needed, and there is a"):
        make(tmp_path, "a/1.png").classes()


def test_numbered_classes_are_in_the_order_of_their_values(tmp_path):
    assert make(tmp_path, "1/a.png", "10/a.png", "2/a.png").classes() == ["1", "2", "10"]


@pytest.mark.parametrize(
    ("files", "message", "classes"),
    [
        (["train/a/1.png", "train/b/1.png", "extra/1.png"], "left out .*extra", ["a", "b"]),
        (["a/1.png", "b/1.png", "test/1.png"], "taking .*test for a class", ["a", "b", "test"]),
        (
            ["train/a/1.png", "train/b/1.png", "dev/x/1.png", "dev/y/1.png"],
            "left out .*dev",
            ["a", "b"],
        ),
    ],
)
def test_an_odd_folder_only_gets_a_warning(tmp_path, files, message, classes):
    source = make(tmp_path, *files)
    with pytest.warns(UserWarning, match=message):
        assert source.classes() == classes
    assert source.load("val", classes) is None
