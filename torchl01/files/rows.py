"""What every reader hands over, and how it is asked."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import torch
from torch import Tensor

SPLITS = ("train", "val", "test", "unlabelled")


@dataclasses.dataclass(frozen=True)
class Reading:
    """Where the labels are, and what a table does not say of itself."""

    labels: Path | None = None
    label_column: str | None = None
    encoding: str | None = None
    case_sensitive: bool = False


@dataclasses.dataclass
class Rows:
    """Images or embeddings. Each list has an entry for every row."""

    labels: list[str]
    """Empty for a row that has none."""
    splits: list[str]
    names: list[str]
    """An image's path, or a row's identifier if it has one."""
    root: Path | None = None
    """The folder that holds the images."""
    features: Tensor | None = None
    columns: list[str] | None = None
    """The features' names, if they came from a table."""
    label_column: str | None = None
    """The column or array that holds labels, in the file of the features."""
    texts: list[str] | None = None
    tables: list[Path] = dataclasses.field(default_factory=list)
    """Those that labelled the images."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What the reader chose or left out."""
    problems: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The cases of each kind of trouble. Their rows have no label, and are in `unusable`."""
    unusable: set[int] = dataclasses.field(default_factory=set)

    def __len__(self) -> int:
        return len(self.labels)

    def reject(self, kind: str, case: str, row: int | None = None) -> None:
        self.problems.setdefault(kind, []).append(case)
        if row is not None:
            self.labels[row] = ""
            self.unusable.add(row)

    def reject_not_finite(self, describe: Callable[[int], str]) -> None:
        assert self.features is not None
        finite = torch.cat([part.isfinite().all(1) for part in self.features.split(4096)])
        for row in (~finite).nonzero()[:, 0].tolist():
            self.reject("rows with a missing or infinite feature", describe(row), row)

    def labelled(self, *splits: str) -> list[int]:
        """The rows that have a label, in these splits or in any."""
        wanted = splits or SPLITS
        return [i for i, label in enumerate(self.labels) if label and self.splits[i] in wanted]

    def report(self, shown: int | None = None) -> str:
        """Every kind of problem, with its first cases."""
        lines = []
        for kind, cases in self.problems.items():
            lines += [f"{kind}: {len(cases)}", *(f"  {case}" for case in cases[:shown])]
            if shown is not None and len(cases) > shown:
                lines.append(f"  and {len(cases) - shown} more")
        return "\n".join(lines)


def sorted_classes(labels: Iterable[str]) -> list[str]:
    """Whole numbers by value, so that class 10 is the eleventh score; names as folders sort."""
    names = sorted(set(labels) - {""})
    return sorted(names, key=int) if all(re.fullmatch(r"-?\d+", n) for n in names) else names


def some(names: Iterable[object], most: int = 8) -> str:
    listed = list(map(str, names))
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" * (len(listed) > most))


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
    return path
