"""`Rows`, which every reader returns, and `Reading`, the options that it takes."""

import dataclasses
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.checks import rows_not_finite
from torchl01.files import headings
from torchl01.linalg.stored import Matrix

SPLITS = ("train", "val", "test", "unlabelled")
Kind = Literal["images", "texts", "embeddings"]
SUSPECT, RANDOM = "suspect", "random"
ALL_SPLITS = "all"
TAG_SEPARATOR = "\0"
"""Between the tags in a row's label. Alone, it is the label of a row that has none of the tags."""
SAMPLE_ROWS = 500
"""So many rows of a file are enough to tell its format, or what a column holds."""
CHUNK_VALUES = 500_000
"""So many values are decoded at a time, since that takes several times their final size."""
_MIN_RELATIVE_SPREAD = 1e-4
"""Of a column's values. Within so narrow a range, float32 has only a thousand steps."""


@dataclasses.dataclass(frozen=True)
class Reading:
    """Where the labels are, and what a table does not say of itself."""

    labels: Path | None = None
    is_one_of_several: bool = False
    """Whether other tables may label the rows that this one lacks."""
    label_column: str | None = None
    annotator_column: str | None = None
    text_columns: Sequence[str] = ()
    """The columns to embed; "none" takes the table's numbers."""
    ignored_columns: Sequence[str] = ()
    no_label: str | None = None
    """The value that stands for no label; "" if each is a class."""
    tag_separator: str | None = None
    """What joins a row's tags; "none" if each cell is one class."""
    known_labels: Collection[str] = ()
    has_tags: bool = False
    """The classes of the model that is to be scored, and whether they are tags."""
    encoding: str | None = None
    case_sensitive: bool = False


@dataclasses.dataclass(frozen=True)
class Expected:
    """What a fitted model needs of a file. By default there is no model."""

    kind: Kind | None = None
    columns: list[str] | None = None
    """The columns that it takes from a table, in its own order."""
    width: int | None = None
    """Its number of features, which a LIBSVM file does not state."""
    label_column: str | None = None
    """The one whose labels it was fitted on."""
    float64: bool = False
    """Whether it needs more digits of them than float32 has."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record:
    """What a review did with one row."""

    checked_as: str
    """SUSPECT or RANDOM if a person checked it; empty if its label was changed unseen."""
    earlier_label: str
    round: int
    """Counts the audits whose pages were used, from 1."""
    drawn_from: str = ""
    """For a random row, the split that was sampled, or ALL_SPLITS."""
    draw_number: int = 0
    """And its place in the sample, from 1 for the most suspect; 0 if that is unknown."""
    accepted_label: str = ""
    """For a checked row, the label that an earlier round had given it in bulk."""


@dataclasses.dataclass(frozen=True)
class EncodedImages:
    """An Arrow column of images, each the bytes of its file or else a path."""

    column: Any
    folder: Path
    """Where a relative path starts."""

    def __getitem__(self, row: int) -> bytes | Path:
        cell = self.column[row].as_py()
        if isinstance(cell, dict):
            cell = cell.get("bytes") or (cell.get("path") and self.folder / cell["path"])
        return cell or b""


@dataclasses.dataclass(kw_only=True)
class Rows:
    """Images, texts or embeddings. Each list has an entry for every row."""

    labels: list[str]
    """Empty for a row that has none."""
    splits: list[str] = dataclasses.field(default_factory=list)
    """By default all are "train"."""
    names: list[str] = dataclasses.field(default_factory=list)
    """An image's path, or a row's identifier if it has one."""
    root: Path | None = None
    """The folder that holds the images."""
    features: Matrix | None = None
    pixels: np.ndarray | None = None
    """8-bit images that are held in memory, and have no files."""
    encoded: EncodedImages | None = None
    """Images that a table holds as the bytes of their files."""
    columns: list[str] | None = None
    """The features' names if they came from a table, or those of the columns of texts."""
    class_order: Sequence[str] | None = None
    """The classes in their order, where the data set or a config fixes one."""
    label_column: str | None = None
    """The column or array that holds labels, in the file of the features."""
    texts: list[str] | None = None
    own_columns: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The user's columns, other than features, as they were written."""
    records: dict[int, Record] = dataclasses.field(default_factory=dict)
    """For the rows that a review has dealt with."""
    first_rounds: dict[int, int] = dataclasses.field(default_factory=dict)
    """For the rows that were added after a review, the first round that could have drawn them."""
    class_codes: dict[str, str] = dataclasses.field(default_factory=dict)
    """The number that the file stored for each name of a class, if it did."""
    tables: list[Path] = dataclasses.field(default_factory=list)
    """Those that labelled the images."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What the reader chose or left out."""
    problems: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The cases of each kind of trouble. Their rows have no label, and are in `unusable`."""
    unusable: set[int] = dataclasses.field(default_factory=set)
    lost_labels: dict[int, str] = dataclasses.field(default_factory=dict)
    """The labels that those rows had."""

    def __post_init__(self) -> None:
        self.splits = self.splits or ["train"] * len(self)
        self.names = self.names or [""] * len(self)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def kind(self) -> Kind:
        if self.features is not None:
            return "embeddings"
        has_images = any(each is not None for each in (self.root, self.pixels, self.encoded))
        return "images" if has_images else "texts"

    @property
    def text_columns(self) -> list[str]:
        return (self.columns or []) if self.kind == "texts" else []

    def classes(self, *splits: str) -> list[str]:
        """Return the classes of these splits or of all, in the order of a head's scores."""
        labels = {self.labels[row] for row in self.labelled(*splits)}
        found = sorted_classes(tag for label in labels for tag in label.split(TAG_SEPARATOR))
        fixed = list(self.class_order or ())
        return fixed + [name for name in found if name not in fixed and not (fixed and splits)]

    @property
    def has_tags(self) -> bool:
        return any(TAG_SEPARATOR in label for label in self.labels)

    def mark_untagged(self) -> None:
        """In a split that has tags, take a row without any as labelled with none."""
        tagged = {self.splits[row] for row in self.labelled()}
        bare = [row for row in self.usable() if not self.labels[row] and self.splits[row] in tagged]
        for row in bare:
            self.labels[row] = TAG_SEPARATOR
        self.notes.append(
            f"the labels are tags, and {len(bare):,} rows have none; with --tag_separator none, "
            "each cell is one class"
        )

    def is_checked(self, row: int) -> bool:
        """Whether a person has confirmed or corrected the row's label."""
        return row in self.records and bool(self.records[row].checked_as)

    def earlier_label(self, row: int) -> str:
        """The row's label before a review."""
        return self.records[row].earlier_label if row in self.records else self.labels[row]

    def label_before_check(self, row: int) -> str:
        """The label that a person was shown; for an unchecked row, its label now."""
        if not self.is_checked(row):
            return self.labels[row]
        return self.records[row].accepted_label or self.earlier_label(row)

    def next_round(self) -> int:
        """Return the number of the review that an audit of these rows begins."""
        return 1 + max((record.round for record in self.records.values()), default=0)

    def answers(self) -> dict[int, list[tuple[str, str]]]:
        """Return the annotators and their labels, for the rows that have such answers."""
        found = {}
        for row, cell in enumerate(self.own_columns.get(headings.ANSWERS, ())):
            try:
                if pairs := cell.strip() and json.loads(cell):
                    found[row] = [(str(annotator), str(label)) for annotator, label in pairs]
            except (ValueError, TypeError) as error:
                raise ValueError(
                    f"row {row} has {cell[:40]!r} under {headings.ANSWERS}, which is not a list "
                    "of annotators and their labels: restore the cell, or empty it"
                ) from error
        return found

    def reject(self, kind: str, case: str, row: int | None = None) -> None:
        """Note one case of a kind of problem, and rule out its row if it has one."""
        self.problems.setdefault(kind, []).append(case)
        if row is not None:
            self.lost_labels.setdefault(row, self.labels[row])
            self.labels[row] = ""
            self.unusable.add(row)

    def reject_not_finite(self, describe: Callable[[int], str]) -> None:
        """Rule out the rows with NaN or inf. `describe` says where such a row stands."""
        assert self.features is not None
        for row in rows_not_finite(self.features):
            self.reject("rows with a missing or infinite feature", describe(row), row)

    def labelled(self, *splits: str) -> list[int]:
        """The rows that have a label, in these splits or in any."""
        wanted = splits or SPLITS
        return [i for i, label in enumerate(self.labels) if label and self.splits[i] in wanted]

    def usable(self) -> list[int]:
        """The rows that no problem has ruled out, labelled or not."""
        return [row for row in range(len(self)) if row not in self.unusable]

    def class_numbers(self, chosen: list[int], classes: Sequence[str]) -> Tensor:
        """Return the place of each chosen row's label among the classes."""
        places = {name: place for place, name in enumerate(classes)}
        return torch.tensor([places[self.labels[row]] for row in chosen], dtype=torch.long)

    def earlier_class_numbers(
        self, chosen: list[int], classes: Sequence[str], missing: int
    ) -> Tensor:
        """Do the same for the labels before a review, with `missing` for one that is no class."""
        places = {name: place for place, name in enumerate(classes)}
        return torch.tensor([places.get(self.earlier_label(row), missing) for row in chosen])

    def report(self, shown: int | None = None) -> str:
        """Every kind of problem, with its first cases."""
        lines = []
        for kind, cases in self.problems.items():
            lines += [f"{kind}: {len(cases)}", *(f"  {case}" for case in cases[:shown])]
            if shown is not None and len(cases) > shown:
                lines.append(f"  and {len(cases) - shown} more")
        return "\n".join(lines)


def joined_tags(tags: Iterable[str]) -> str:
    """Return the label of a row that has these tags. That of a single tag is the tag."""
    return TAG_SEPARATOR.join(sorted(set(tags) - {""}))


def sorted_classes(labels: Iterable[str]) -> list[str]:
    """Return the order of the classes: whole numbers by value, and other names alphabetically."""
    names = sorted(set(labels) - {""})
    return sorted(names, key=int) if all(re.fullmatch(r"-?\d+", n) for n in names) else names


def needs_float64(x: np.ndarray) -> bool:
    """Whether float32 would blur a column's values, as it would 1700000000 and 1700000007."""
    if x.dtype != np.float64 or not x.size:
        return False
    least, most = np.fmin.reduce(x), np.fmax.reduce(x)
    with np.errstate(invalid="ignore"):
        return bool(((least < most) & (most - least < _MIN_RELATIVE_SPREAD * abs(most))).any())


def short_list(names: Iterable[object], most: int = 8) -> str:
    """Join the first few names for a message, and count the rest."""
    listed = list(map(str, names))
    shown = ", ".join(listed[:most])
    return f"{shown} and {len(listed) - most} more" if len(listed) > most else shown


def require(path: Path, what: str) -> Path:
    """Return a path that can be opened, or say what is really the matter with it."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        if path.is_symlink():
            message = f"{what} {path} is a link to {os.readlink(path)}, which is missing"
            raise FileNotFoundError(message) from None
        raise FileNotFoundError(f"{what} {path} does not exist") from None
    except OSError as error:
        raise OSError(f"cannot open {what} {path}: {error.strerror}") from error
    if not (path.is_file() or path.is_dir()):
        raise ValueError(
            f"{what} {path} is a pipe or a device, and must be read twice: save it to a file"
        )
    return path


def require_room(path: Path, needed: int) -> None:
    """Refuse a file whose content cannot fit in memory, before any of it is read."""
    advice = "take a sample of its rows, or fit a head in Python on a memmap"
    limits.require_memory(needed, torch.device("cpu"), f"reading {path}", advice)
