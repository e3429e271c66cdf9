"""Listing the images below a folder."""

import functools
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

IMAGES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"),
    *(".ppm", ".pgm"),
)
HEIC = (".heic", ".heif")
SHARDS = (".parquet", ".arrow")
TABLES = (".csv", ".tsv", ".txt", *SHARDS, ".xlsx", ".jsonl", ".json")
ROBOFLOW_TABLE = "_classes.csv"
_MAX_DEPTH = 100
_MAX_VISITS = 8
"""Links that branch and join again would otherwise list a folder exponentially often."""
SIGNATURE = "torchl01 review"
"""Stands near the start of every page and contact sheet that the commands write."""

_SYSTEM_FILES = {"__macosx", "@eadir", "__pycache__", "thumbs.db", "desktop.ini", "icon\r"}


def entries(folder: Path) -> list[Path]:
    """List a folder, without hidden files, system files, and an audit's own page and sheet."""
    found = sorted(
        entry
        for entry in folder.iterdir()
        if not entry.name.startswith(".") and entry.name.lower() not in _SYSTEM_FILES
    )
    if any(entry.suffix == ".html" for entry in found):
        return [e for e in found if e.suffix not in (".html", ".png") or not is_signed(e)]
    return found


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the visible files below `folder`, which lies in the real folders `above`.

    Links are followed, except those that lead back up, and those to a folder that many others have
    led to.
    """
    visits = Counter[Path]()

    def files_in(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
        real = folder.resolve()
        if any(each.is_relative_to(real) for each in above):
            return
        if len(above) > _MAX_DEPTH:
            raise ValueError(f"{folder} is nested more than {_MAX_DEPTH} deep")
        visits[real] += 1
        if visits[real] > _MAX_VISITS:
            message = f"over {_MAX_VISITS} links lead to {real}, and the rest are not followed"
            warnings.warn(message, stacklevel=2)
            return
        for entry in entries(folder):
            if entry.is_dir():
                yield from files_in(entry, (*above, real))
            else:
                yield entry

    return files_in(folder, above)


def is_image(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in IMAGES or (suffix in HEIC and reads_heic())


@functools.cache
def reads_heic() -> bool:
    """Whether the `heic` extra is installed."""
    return find_spec("pillow_heif") is not None


def image_folders(folder: Path) -> list[Path]:
    """The subfolders that hold an image, at any depth."""
    above = (folder.resolve(),)
    return [e for e in entries(folder) if e.is_dir() and any(map(is_image, walk(e, above)))]


def class_name(folder: Path) -> str:
    """Return a folder's name with its accents composed, since macOS stores them decomposed."""
    return unicodedata.normalize("NFC", folder.name)


def is_signed(path: Path) -> bool:
    """Whether a file is a page or a contact sheet that the commands wrote."""
    try:
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.read(400)
    except OSError:
        return False


def find_shards(folder: Path) -> list[Path]:
    """Return the Parquet or Arrow files below a folder, if it holds no images."""
    shards = []
    for file in walk(folder):
        if is_image(file):
            return []
        if file.suffix.lower() in SHARDS and not file.name.startswith("cache-"):
            shards.append(file)
    return shards
