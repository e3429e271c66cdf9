"""Which folders are splits of a data set, and which are its classes."""

import dataclasses
import re
from pathlib import Path

from torchl01.files.folders import TABLES, entries, image_folders, is_image

_WORDS = {
    "train": ("train", "training", "trainval", "trn"),
    "val": ("val", "valid", "validation", "validate", "dev", "devel", "development"),
    "test": ("test", "testing", "tst", "eval", "evaluation", "holdout", "heldout"),
    "unlabelled": (
        *("pred", "predict", "prediction", "inference"),
        *("unlabeled", "unlabelled", "unsupervised"),
    ),
}
_FILLERS = (
    *("set", "sets", "data", "dataset", "split", "seg", "folder", "dir", "files", "v"),
    *("image", "images", "img", "imgs", "photos", "pics", "label", "labels", "single"),
    *("public", "private"),
)
_ROLES = {
    lead + word + tail: role
    for role, words in _WORDS.items()
    for word in words
    for lead in ("", "x")
    for tail in ("", *_FILLERS)
}


def parse_name(name: str) -> tuple[str | None, tuple[str, ...]]:
    """The split that a name speaks of, and its other words: "cifar_train" is train, and cifar."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    role = next((_ROLES[word] for word in words if word in _ROLES), None)
    return role, tuple(word for word in words if word not in _ROLES and word not in _FILLERS)


def role_of(name: str) -> str | None:
    """The split that a name stands for, if it says nothing else."""
    role, rest = parse_name(name)
    return None if rest else role


def is_filler(name: str) -> bool:
    """Whether a name says nothing, as "images" or "data" does."""
    return name.isalpha() and parse_name(name) == (None, ())


@dataclasses.dataclass(frozen=True)
class Split:
    folder: Path
    classes: list[Path]
    """Its class folders; none if its images lie side by side."""


@dataclasses.dataclass
class Layout:
    splits: dict[str, Split]
    """By role. A folder without splits is all "train"."""
    strays: list[Path] = dataclasses.field(default_factory=list)
    """Folders of images that belong to no split."""
    doubtful: list[Path] = dataclasses.field(default_factory=list)
    """Class folders that are named like splits, or that hold some."""


def find_layout(root: Path) -> Layout:
    """Decide which folders below `root` are splits, and which are each split's classes."""
    folders = image_folders(root)
    while len(folders) == 1 and _is_wrapper(folders[0]):
        root, folders = folders[0], image_folders(folders[0])
    named = {folder: _split(folder) for folder in _named_like_splits(folders)}
    others = [folder for folder in folders if folder not in named]
    nested = [folder for folder, split in named.items() if split.classes]
    tabled = len(named) > 1 and any(e.suffix.lower() in TABLES for e in entries(root))
    trains = any(parse_name(each.name)[0] == "train" for each in (named if tabled else nested))
    if named and (not others or trains):
        return _assign(named, others)

    # Class folders, beside which a "test" that holds the same classes is a split.
    classes = {folder.name.casefold() for folder in others}
    held = {
        folder: named[folder]
        for folder in nested
        if any(each.name.casefold() in classes for each in named[folder].classes)
        or folder.name.lower() in ("val", "valid", "validation", "test", "testing")
    }
    layout = _assign(held, [])
    layout.splits["train"] = Split(root, [folder for folder in folders if folder not in held])
    layout.doubtful = [folder for folder in named if folder not in held]
    # One such folder is an ordinary class if it is "train", a kind of vehicle, or one of two.
    names = [folder.name.lower() for folder in layout.doubtful]
    if names == ["train"] or (
        len(names) == len(others) == 1 and not any(map(image_folders, folders))
    ):
        layout.doubtful = []
    layout.doubtful += filter(_holds_a_data_set, others)
    return layout


def _is_wrapper(folder: Path) -> bool:
    """Whether a folder that has no sibling only holds the data set, as unpacked archives do."""
    return role_of(folder.name) is None and len(image_folders(folder)) > 1


def _holds_a_data_set(folder: Path) -> bool:
    inner = image_folders(folder)
    if len(inner) == 1:
        return _holds_a_data_set(inner[0]) if inner[0].name == folder.name else False
    return any(role_of(each.name) == "train" and len(image_folders(each)) > 1 for each in inner)


def _named_like_splits(folders: list[Path]) -> list[Path]:
    """Return the folders that are named like splits.

    A name with other words counts only in a pair: test_tube is a class, but cifar_test is a split
    beside cifar_train.
    """
    parsed = {folder: parse_name(folder.name) for folder in folders}
    named = {folder: found for folder, found in parsed.items() if found[0]}
    inside = {folder: {each.name for each in image_folders(folder)} for folder in named}

    def paired(one: Path, other: Path) -> bool:
        alike = named[one][1] == named[other][1] or bool(inside[one] & inside[other])
        alike = alike or (len(inside[one]) > 1 and not named[other][1])
        return named[one][0] != named[other][0] and alike

    return [one for one in named if not named[one][1] or any(paired(one, f) for f in named)]


def _split(folder: Path) -> Split:
    """Find a split's class folders, below wrappers such as seg_train/seg_train/ or images/."""
    while len(inner := image_folders(folder)) == 1:
        role = parse_name(inner[0].name)[0]
        named = role is not None and role == parse_name(folder.name)[0]
        if not (named or is_filler(inner[0].name)) or any(map(is_image, entries(folder))):
            break
        folder = inner[0]
    return Split(folder, inner)


def _assign(named: dict[Path, Split], strays: list[Path]) -> Layout:
    """Give each role a folder. Of two, that with class folders and the plainer name wins."""
    layout = Layout({}, list(strays))

    def preference(folder: Path) -> tuple[bool, int, int]:
        role, name = parse_name(folder.name)[0] or "", folder.name.lower()
        place = _WORDS[role].index(name) if name in _WORDS[role] else len(_WORDS[role])
        return not named[folder].classes, place, len(name)

    for folder in sorted(named, key=preference):
        role = parse_name(folder.name)[0] or ""
        if role == "test" and role in layout.splits and "test" not in folder.name.lower():
            role = "val"  # An "eval" beside a "test" is for tuning.
        if role in layout.splits:
            layout.strays.append(folder)
        else:
            layout.splits[role] = named[folder]
    return layout
