"""A folder of images, labelled by its subfolders or by tables."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from torchl01.files import folders
from torchl01.files.rows import SPLITS, Reading, Rows, some
from torchl01.files.splits import Layout, Split, find_layout, parse_name

_USUAL_TABLES = ("labels", "metadata")


def list_images(path: Path) -> Rows:
    """One image, or all those below a folder, without labels."""
    if not path.is_dir():
        return Rows([""], ["train"], [str(path)], path.parent)
    files = list(folders.walk(path))
    names = [str(file) for file in files if folders.is_image(file)]
    if not names:
        held = f", but {some((file.name for file in files), 4)}" if files else ""
        raise ValueError(f"{path} holds no images ({' '.join(folders.IMAGES)}){held}")
    rows = Rows([""] * len(names), ["train"] * len(names), names, path)
    others = [file for file in files if not folders.is_image(file)]
    expected = (*folders.TABLES, ".md", ".html", ".ckpt")
    if others := [file for file in others if file.suffix.lower() not in expected]:
        message = f"skipped {len(others)} file(s) with no image extension, such as {others[0]}"
        warnings.warn(message, stacklevel=2)
    return rows


def read_images(root: Path, reading: Reading) -> Rows:
    """The training images come first, then those of the other splits."""
    if not root.is_dir():
        raise ValueError(f"{root} is one image: give the folder that holds the classes")
    layout, rows = find_layout(root), list_images(root)
    _label_by_folders(rows, layout, left_out=[] if reading.labels else layout.doubtful)
    if len(layout.splits) > 1 or next(iter(layout.splits.values())).folder != root:
        roles = sorted(layout.splits, key=SPLITS.index)
        rows.notes += [f"{role} images from {layout.splits[role].folder}" for role in roles]
    if reading.labels is not None:
        _from_table(rows, range(len(rows)), reading.labels, reading, optional=False)
        return rows

    for folder in layout.strays:
        rows.reject("folders that belong to no split; move them into one", str(folder))
    for folder in layout.doubtful:
        kind = "folders named like a split, among the classes; move or rename them"
        rows.reject(kind, str(folder))
    for role, split in layout.splits.items():
        scope = [r for r in range(len(rows)) if Path(rows.names[r]).is_relative_to(split.folder)]
        sorted_in = len(split.classes) > (role == "train" or _only_holds_images(split))
        if not sorted_in and (table := _table_beside(root, split, role)):
            _from_table(rows, scope, table, reading, optional=role != "train")
        elif split.classes:
            _check_classes(split, rows, scope)
    if not rows.labelled() and not rows.problems:
        where = some(split.folder for split in layout.splits.values())
        raise ValueError(
            f"the images in {where} have no labels: sort them into a folder for each class, or "
            "give --labels, a table with the columns 'file' and 'label'"
        )
    return rows


def _from_table(
    rows: Rows, scope: Sequence[int], path: Path, reading: Reading, optional: bool
) -> None:
    from torchl01.files.image_table import label_from_table  # Class folders need no Arrow.

    label_from_table(rows, scope, path, reading, optional)


def _only_holds_images(split: Split) -> bool:
    """Whether its one subfolder is a mere images/, and no class."""
    names = [each.name for each in split.classes]
    return len(names) == 1 and names[0].isalpha() and parse_name(names[0]) == (None, ())


def _label_by_folders(rows: Rows, layout: Layout, left_out: list[Path]) -> None:
    places: dict[Path, tuple[str, str]] = {}
    for role, split in layout.splits.items():
        places[split.folder] = role, ""
        if split.classes and not _only_holds_images(split):
            places |= {each: (role, folders.class_name(each)) for each in split.classes}
    places |= dict.fromkeys([*layout.strays, *left_out], ("train", ""))

    def place(name: str) -> tuple[str, str]:
        return next((places[f] for f in Path(name).parents if f in places), ("train", ""))

    found = sorted(((*place(name), name) for name in rows.names), key=lambda e: SPLITS.index(e[0]))
    rows.splits, rows.labels, rows.names = map(list, zip(*found, strict=True))


def _check_classes(split: Split, rows: Rows, scope: list[int]) -> None:
    loose = [Path(rows.names[row]) for row in scope if not rows.labels[row]]
    if loose := [f for f in loose if f.parent == split.folder and not folders.is_signed(f)]:
        message = f"skipped {len(loose)} file(s) that lie in no class folder, such as {loose[0]}"
        warnings.warn(message, stacklevel=2)
    first = [each.name for each in folders.image_folders(split.classes[0])]
    if len(first) > 1 and all(
        [each.name for each in folders.image_folders(folder)] == first for folder in split.classes
    ):
        message = (
            f"{some(each.name for each in split.classes)} are taken for the classes, though each "
            f"holds {some(first)}. If those are the classes, name the folders train, val and test"
        )
        warnings.warn(message, stacklevel=2)


def _table_beside(root: Path, split: Split, role: str) -> Path | None:
    """train.csv for train/, or a labels.csv in or beside the folder of images."""
    own = split.folder.absolute()
    inside = [own, *(each for each in own.parents if each.is_relative_to(root.absolute()))]
    for folder in dict.fromkeys([*inside, root.absolute().parent]):
        tables = [each for each in folders.entries(folder) if each.suffix.lower() in folders.TABLES]
        # Outside the folder that the user named, only a table that has its name counts.
        named = role if folder in inside else parse_name(own.name)[0]
        found = [t for t in tables if t.stem == own.name]
        found = found or [t for t in tables if named and parse_name(t.stem) == (named, ())]
        if folder in inside and (folder == own or role == "train"):
            found = found or [t for t in tables if t.stem.lower() in _USUAL_TABLES]
        if len(found) > 1:
            raise ValueError(f"the labels could be in {some(found)}: choose one with --labels")
        if found:
            here = Path.cwd()
            return found[0].relative_to(here) if found[0].is_relative_to(here) else found[0]
    return None
