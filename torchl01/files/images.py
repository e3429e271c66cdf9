"""A folder of images, labelled by its subfolders or by tables."""

import contextlib
import copy
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchl01.files import folders
from torchl01.files.rows import SPLITS, Reading, Rows, short_list
from torchl01.files.splits import Layout, Split, find_layout, is_filler, parse_name

_USUAL_TABLES = ("labels", "metadata")
_HEIC_ADVICE = 'run pip install "torchl01[heic]"'


def list_images(path: Path) -> Rows:
    """One image, or all those below a folder, without labels."""
    if not path.is_dir():
        return Rows(labels=[""], names=[str(path)], root=path.parent)
    files = list(folders.walk(path))
    names = [str(file) for file in files if folders.is_image(file)]
    if not names:
        held = f", but {short_list((file.name for file in files), 4)}" if files else ""
        if any(file.suffix.lower() in folders.HEIC for file in files):
            held += f". For HEIC images, {_HEIC_ADVICE}"
        raise ValueError(f"{path} holds no images ({' '.join(folders.IMAGES)}){held}")
    rows = Rows(labels=[""] * len(names), names=names, root=path)
    others = [file for file in files if not folders.is_image(file)]
    if heic := [file for file in others if file.suffix.lower() in folders.HEIC]:
        rows.reject(f"HEIC images; {_HEIC_ADVICE}", short_list(heic, 3))
    expected = (*folders.TABLES, *folders.HEIC, ".md", ".html", ".ckpt")
    if others := [file for file in others if file.suffix.lower() not in expected]:
        message = f"skipped {len(others)} file(s) with no image extension, such as {others[0]}"
        warnings.warn(message, stacklevel=2)
    return rows


def read_images(root: Path, reading: Reading) -> Rows:
    """List and label the images below a folder: those for training first, then the other splits."""
    if not root.is_dir():
        raise ValueError(f"{root} is one image: give the folder that holds the classes")
    layout, rows = find_layout(root), list_images(root)
    _forget_placeholders(layout)
    _label_by_folders(rows, layout, left_out=[] if reading.labels else layout.doubtful)
    if (root / "README.roboflow.txt").exists():  # Its folder for the images that have no class.
        rows.labels = ["" if label == "Unlabeled" else label for label in rows.labels]
    if len(layout.splits) > 1 or next(iter(layout.splits.values())).folder != root:
        roles = sorted(layout.splits, key=SPLITS.index)
        rows.notes += [f"{role} images from {layout.splits[role].folder}" for role in roles]
    if reading.labels is not None:
        _from_table(rows, range(len(rows)), reading.labels, reading, optional=False)
        return rows

    for folder in layout.strays:
        rows.reject("folders that belong to no split; move them into one", str(folder))
    for folder in layout.doubtful:
        kind = "folders among the classes that look like splits; move them, or give one as PATH"
        rows.reject(kind, str(folder))
    for role in sorted(layout.splits, key=SPLITS.index):
        split = layout.splits[role]
        scope = [r for r in range(len(rows)) if Path(rows.names[r]).is_relative_to(split.folder)]
        tables = _tables_beside(root, split, role)
        # Training needs two class folders, while another split may hold a single class.
        sorted_into_classes = len(split.classes) >= (2 if role == "train" else 1)
        if sorted_into_classes or not tables:
            _check_classes(split, rows, scope, tables, reading)
        elif len(tables) > 1:
            raise ValueError(
                f"the labels could be in {short_list(tables)}: choose one with --labels"
            )
        else:
            whole = tables[0].stem.lower() in _USUAL_TABLES and tables[0].parent.samefile(root)
            covered = range(len(rows)) if whole else scope
            _from_table(rows, covered, tables[0], reading, optional=role != "train")
    if not rows.labelled() and not rows.problems:
        where = short_list(split.folder for split in layout.splits.values())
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


def _forget_placeholders(layout: Layout) -> None:
    """Treat as flat a split whose only subfolder is no class, such as images/ or unknown/."""
    train = layout.splits.get("train")
    known = {folders.class_name(each).casefold() for each in train.classes} if train else set()
    for role, split in layout.splits.items():
        names = [folders.class_name(each).casefold() for each in split.classes]
        lone = names[0] if len(names) == 1 else ""
        if role == "unlabelled" or is_filler(lone) or (lone and known and lone not in known):
            layout.splits[role] = Split(split.folder, [])


def _label_by_folders(rows: Rows, layout: Layout, left_out: list[Path]) -> None:
    """Give each row the split and the class of its folders, and sort the rows by split."""
    places: dict[Path, tuple[str, str]] = {}
    for role, split in layout.splits.items():
        places[split.folder] = role, ""
        places |= {each: (role, folders.class_name(each)) for each in split.classes}
    places |= dict.fromkeys([*layout.strays, *left_out], ("train", ""))

    def place(name: str) -> tuple[str, str]:
        return next((places[f] for f in Path(name).parents if f in places), ("train", ""))

    found = sorted(((*place(name), name) for name in rows.names), key=lambda e: SPLITS.index(e[0]))
    rows.splits, rows.labels, rows.names = map(list, zip(*found, strict=True))


def _check_classes(
    split: Split, rows: Rows, scope: list[int], tables: list[Path], reading: Reading
) -> None:
    """Report signs that a split's class folders are not what the user means by the classes."""
    if not split.classes:
        return
    if candidates := [table for table in tables if _disagrees(table, rows, scope, reading)]:
        kind = "tables that disagree with the class folders; give one as --labels, or move it away"
        rows.reject(kind, short_list(candidates))
    loose = [Path(rows.names[row]) for row in scope if not rows.labels[row]]
    if loose := [file for file in loose if file.parent == split.folder]:
        message = f"skipped {len(loose)} file(s) that lie in no class folder, such as {loose[0]}"
        warnings.warn(message, stacklevel=2)
    first = [each.name for each in folders.image_folders(split.classes[0])]
    if len(first) > 1 and all(
        [each.name for each in folders.image_folders(folder)] == first for folder in split.classes
    ):
        rows.reject(
            f"folders that each hold {short_list(first)}. If those are the classes, name these "
            "train, val and test; if these are the classes, add --skip_bad",
            short_list(each.name for each in split.classes),
        )


def _disagrees(table: Path, rows: Rows, scope: list[int], reading: Reading) -> bool:
    """Whether a table sorts the images into other classes than their folders do."""
    trial = copy.deepcopy(rows)
    with contextlib.suppress(ValueError), warnings.catch_warnings():  # Then it holds no labels.
        warnings.simplefilter("ignore")
        _from_table(trial, scope, table, reading, optional=True)
    pairs = {(rows.labels[row], trial.labels[row]) for row in scope}
    pairs = {pair for pair in pairs if all(pair)}
    differs = any(len(set(names)) < len(pairs) for names in zip(*pairs, strict=True))
    return differs and not trial.has_tags


def _tables_beside(root: Path, split: Split, role: str) -> list[Path]:
    """Find the tables that label a split: train.csv for train/, or a labels.csv in or beside it."""
    own = split.folder.absolute()
    inside = [own, *(each for each in own.parents if each.is_relative_to(root.absolute()))]
    outside = [each for each in [root.absolute().parent] if os.access(each, os.R_OK)]
    for folder in dict.fromkeys([*inside, *outside]):
        tables = [each for each in folders.entries(folder) if each.suffix.lower() in folders.TABLES]
        # Outside the folder that the user named, only a table that has its name counts.
        named = role if folder in inside else parse_name(own.name)[0]
        found = [t for t in tables if t.stem == own.name]
        found = found or [t for t in tables if named and parse_name(t.stem) == (named, ())]
        if folder == own:
            found = found or [t for t in tables if t.name == folders.ROBOFLOW_TABLE]
        if folder in inside and (folder == own or role == "train"):
            found = found or [t for t in tables if t.stem.lower() in _USUAL_TABLES]
        if found:
            return [t.relative_to(Path.cwd()) if t.is_relative_to(Path.cwd()) else t for t in found]
    return []
