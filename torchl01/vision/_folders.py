"""Image folders as a config's source of data."""

import unicodedata
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import torch

from torchl01.files import folders
from torchl01.files.images import list_images, read_images
from torchl01.files.rows import Reading, Rows, require, some, sorted_classes
from torchl01.files.splits import Layout, Split, find_layout
from torchl01.vision._images import Images

_VAL = ("val", "valid", "validation")
"""Under another name, a folder that does not serve for validation is no error."""


class FolderSource:
    """Images sorted into one folder a class. Class numbers follow the training folder."""

    def __init__(self, root: Path) -> None:
        self.root = root

    @cached_property
    def _layout(self) -> Layout:
        layout = find_layout(_folder(self.root))
        if layout.strays:
            message = f"left out {some(layout.strays)}: a folder beside splits belongs to none"
            warnings.warn(message, stacklevel=2)
        if layout.doubtful:
            message = f"taking {some(layout.doubtful)} for a class, though it looks like a split"
            warnings.warn(message, stacklevel=2)
        flat = [s.folder for role, s in layout.splits.items() if role != "train" and not s.classes]
        if flat:
            warnings.warn(f"the images in {some(flat)} have no class folders", stacklevel=2)
        return layout

    def classes(self) -> list[str]:
        split = self._layout.splits.get("train", Split(self.root, []))
        names = sorted(set(map(folders.class_name, split.classes)))
        if len(names) < 2:
            raise ValueError(
                f"{split.folder} needs one subfolder of images for each class, and at least two "
                f"classes; found {names}. For labels in a table, set data.labels"
            )
        return names

    def download(self) -> None:
        """There is nothing to fetch."""

    def load(self, split: str, classes: Sequence[str]) -> Images | None:
        if (found := self._layout.splits.get(split)) is None:
            return None
        numbers = _numbers(classes)
        names = set(map(folders.class_name, found.classes))
        if split == "val" and names.isdisjoint(numbers) and found.folder.name.lower() not in _VAL:
            warnings.warn(f"left out {found.folder}, which has none of the classes", stacklevel=2)
            return None
        files = [path for path in folders.entries(found.folder) if not path.is_dir()]
        _warn_of_skipped(files, "that lie in no class folder")
        for entry in found.classes:
            if folders.class_name(entry) not in numbers:
                raise ValueError(f"{entry} is not one of the model's classes: {list(classes)}")
        if not found.classes:
            raise ValueError(f"{found.folder} holds no class folders with images")
        labels = {
            path: numbers[folders.class_name(entry)]
            for entry in found.classes
            for path in folders.walk(entry)
        }
        _warn_of_skipped([p for p in labels if not folders.is_image(p)], "with no image extension")
        paths = list(filter(folders.is_image, labels))
        return Images(list(map(str, paths)), torch.tensor([labels[path] for path in paths]))


class TableSource:
    """Images below a folder, with their labels in a table."""

    def __init__(self, root: Path, labels: Path) -> None:
        self.root, self.labels = root, labels

    @cached_property
    def _rows(self) -> Rows:
        rows = read_images(_folder(self.root), Reading(self.labels))
        if rows.problems:
            raise ValueError(f"{self.labels} does not fit {self.root}:\n{rows.report(10)}")
        return rows

    def classes(self) -> list[str]:
        return sorted_classes(self._rows.labels[row] for row in self._rows.labelled("train"))

    def download(self) -> None:
        """There is nothing to fetch."""

    def load(self, split: str, classes: Sequence[str]) -> Images | None:
        rows, numbers = self._rows, _numbers(classes)
        if not (chosen := rows.labelled(split)):
            return None
        if unknown := {rows.labels[row] for row in chosen} - set(numbers):
            raise ValueError(f"{min(unknown)} is not one of the model's classes: {list(classes)}")
        labels = torch.tensor([numbers[rows.labels[row]] for row in chosen])
        return Images([rows.names[row] for row in chosen], labels)


def find_unlabelled(path: Path) -> Images:
    """Return one image file, or all those below a folder, with the label -1."""
    names = list_images(require(path, "the path")).names
    return Images(names, torch.full((len(names),), -1))


def _folder(root: Path) -> Path:
    if not require(root, "the image folder (data.root)").is_dir():
        raise ValueError(f"{root} is a file, and data.root must be a folder of images")
    return root


def _numbers(classes: Sequence[str]) -> dict[str, int]:
    return {unicodedata.normalize("NFC", name): i for i, name in enumerate(classes)}


def _warn_of_skipped(paths: list[Path], reason: str) -> None:
    if paths:
        warnings.warn(f"skipped {len(paths)} file(s) {reason}, such as {paths[0]}", stacklevel=2)
