"""Listing the images below a folder."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

IMAGES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"),
    *(".ppm", ".pgm"),
)
TABLES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".jsonl", ".json")
SIGNATURE = "torchl01 review"
"""Stands near the start of every page and contact sheet that the commands write."""

_SYSTEM_LITTER = {"__macosx", "@eadir", "__pycache__", "thumbs.db", "desktop.ini", "icon\r"}


def entries(folder: Path) -> list[Path]:
    """List a folder, without hidden files, system files, and an audit's own page and sheet."""
    found = sorted(
        entry
        for entry in folder.iterdir()
        if not entry.name.startswith(".") and entry.name.lower() not in _SYSTEM_LITTER
    )
    if any(entry.suffix == ".html" for entry in found):
        return [e for e in found if e.suffix not in (".html", ".png") or not is_signed(e)]
    return found


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the visible files below `folder`, following links except those that loop."""
    real = folder.resolve()
    if real in above:
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from walk(entry, (*above, real))
        else:
            yield entry


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGES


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
