"""Image folders: ``root/<class>/...`` or ``root/{train,val,test}/<class>/...``."""

import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torchvision.datasets.folder import IMG_EXTENSIONS

from torchl01.vision._images import Images

_EXTENSIONS = {*IMG_EXTENSIONS, ".gif", ".jfif", ".avif"}
_SYSTEM_LITTER = {"__macosx", "@eadir", "__pycache__", "thumbs.db", "desktop.ini", "icon\r"}
_SPLIT_NAMES = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}


class FolderSource:
    """Images sorted into one folder a class. Class numbers follow the training folder."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def classes(self) -> list[str]:
        folder = self._split_folder("train") or self.root
        names = sorted({_class_name(entry) for entry in _class_folders(folder)})
        if len(names) < 2:
            raise ValueError(
                f"{folder} needs one subfolder of images for each class, and at least two "
                f"classes; found {names}"
            )
        return names

    def download(self) -> None:
        """There is nothing to fetch."""

    def load(self, split: str, classes: Sequence[str]) -> Images | None:
        folder = self._split_folder(split)
        if folder is None:
            return None
        numbers = {unicodedata.normalize("NFC", name): i for i, name in enumerate(classes)}
        class_folders = _class_folders(folder)
        files = [path for path in _entries(folder) if not path.is_dir()]
        _warn_of_skipped(files, "that lie in no class folder")
        for entry in class_folders:
            if _class_name(entry) not in numbers:
                raise ValueError(f"{entry} is not one of the model's classes: {list(classes)}")
        if not class_folders:
            raise ValueError(f"{folder} holds no class folders with images")
        paths = _keep_images([path for entry in class_folders for path in _walk(entry)])
        labels = [numbers[_class_name(Path(path.relative_to(folder).parts[0]))] for path in paths]
        return Images([str(path) for path in paths], torch.tensor(labels))

    def _split_folder(self, split: str) -> Path | None:
        if not self.root.is_dir():
            raise FileNotFoundError(f"the image folder {self.root} does not exist; set data.root")
        folders = {entry.name.lower(): entry for entry in _entries(self.root) if entry.is_dir()}
        found = {
            key: next((folders[name] for name in names if name in folders), None)
            for key, names in _SPLIT_NAMES.items()
        }
        # Beside other classes, a folder of images called "train" is the vehicle.
        has_splits = any(folder and _class_folders(folder) for folder in found.values())
        if has_splits:
            return found[split]
        return self.root if split == "train" else None


def find_unlabelled(path: Path) -> Images:
    """Return one image file, or all those below a folder, with the label -1."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    paths = _keep_images(list(_walk(path))) if path.is_dir() else [path]
    if not paths:
        raise ValueError(f"{path} holds no images ({' '.join(sorted(_EXTENSIONS))})")
    return Images([str(path) for path in paths], torch.full((len(paths),), -1))


def _class_name(folder: Path) -> str:
    """Spell accents one way: macOS stores them decomposed, other systems composed."""
    return unicodedata.normalize("NFC", folder.name)


def _class_folders(folder: Path) -> list[Path]:
    return [e for e in _entries(folder) if e.is_dir() and any(map(_is_image, _walk(e)))]


def _entries(folder: Path) -> list[Path]:
    return sorted(
        entry
        for entry in folder.iterdir()
        if not entry.name.startswith(".") and entry.name.lower() not in _SYSTEM_LITTER
    )


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the visible files below ``folder``, following links except those that loop."""
    real = folder.resolve()
    if real in above:
        return
    for entry in _entries(folder):
        if entry.is_dir():
            yield from _walk(entry, (*above, real))
        else:
            yield entry


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _EXTENSIONS


def _keep_images(paths: list[Path]) -> list[Path]:
    _warn_of_skipped([path for path in paths if not _is_image(path)], "with no image extension")
    return list(filter(_is_image, paths))


def _warn_of_skipped(paths: list[Path], reason: str) -> None:
    if paths:
        warnings.warn(f"skipped {len(paths)} file(s) {reason}, such as {paths[0]}", stacklevel=2)
