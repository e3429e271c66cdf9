"""Features, and what goes with them, among the arrays of an archive."""

from pathlib import Path

import numpy as np
import torch

from torchl01.data.arrays import as_matrix
from torchl01.files import headings
from torchl01.files.archives import Array, read_arrays
from torchl01.files.rows import SPLITS, Reading, Rows, joined_tags, short_list
from torchl01.files.splits import parse_name
from torchl01.files.table import as_cell
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense


def rows_of_archive(path: Path, reading: Reading) -> Rows:
    """Read features, labels, names and texts. Arrays like x_test and y_test are their own split."""
    arrays = read_arrays(path)
    held = short_list(f"{name} {tuple(each.shape)}".strip() for name, each in arrays.items())
    groups: dict[str, dict[str, Array]] = {}
    for name, array in arrays.items():
        groups.setdefault(parse_name(name)[0] or "train", {})[name] = array
    rows, parts, every_text = Rows(labels=[]), [], list[str]()
    for role in (role for role in SPLITS if role in groups):
        group = groups[role]
        labels = _choose(group, (*headings.LABELS, *headings.OTHER_LABELS))
        if reading.label_column in group:
            labels, rows.label_column = [reading.label_column], reading.label_column
        wide = [n for n, each in group.items() if each.ndim > 1 and n not in labels]
        features = _choose({name: group[name] for name in wide}, headings.FEATURES) or wide
        if not features and role != "train":
            continue
        if len(features) != 1:
            raise ValueError(
                f"{path} must hold one array of shape (rows, columns), or call it 'features'. "
                f"It holds {held or 'no arrays'}"
            )
        parts.append(x := _features(group[features[0]], path))
        by_row = {name: each for name, each in group.items() if tuple(each.shape) == (len(x),)}
        if not labels and reading.label_column is None:  # As from np.savez(path, x, y).
            others = headings.NO_FEATURES + headings.TEXTS
            labels = [name for name in by_row if not _choose({name: by_row[name]}, others)]
        if len(labels) > 1 and reading.labels is None:
            raise ValueError(f"name the labels in {path} with --label_column: it holds {held}")
        texts = _choose(by_row, headings.TEXTS)
        names = _choose(by_row, headings.FILES + headings.IDENTIFIERS)
        if reading.labels is not None:  # They then serve only rows that a review lacks.
            labels = [name for name in labels if len(labels) == 1 and group[name].ndim == 1]
        for cells, found in ((rows.labels, labels), (rows.names, names), (every_text, texts)):
            cells += labels_of(group[found[0]], f"{found[0]} in {path}") if found else [""] * len(x)
            if len(cells) != len(rows.splits) + len(x):
                raise ValueError(f"the arrays in {path} differ in their rows: {held}")
        rows.splits += [role] * len(x)
        if len(arrays) > 1:
            source = f", labels from {labels[0]!r}" if labels else ""
            rows.notes.append(f"features from {features[0]!r}{source}")
    if not parts or len({part.shape[1] for part in parts}) > 1:
        raise ValueError(f"{path} must hold features of one width. It holds {held or 'no arrays'}")
    if reading.label_column not in (None, *arrays) and reading.labels is None:
        raise ValueError(f"{path} has no array {reading.label_column!r}. It holds {held}")
    rows.features = parts[0] if len(parts) == 1 else _stacked(parts)
    rows.texts = every_text if any(every_text) else None
    rows.reject_not_finite(lambda row: f"index {row}")
    return rows


def labels_of(array: Array, name: str) -> list[str]:
    """Return the labels in an array of one value a row, or of a 0 or 1 for each class or tag."""
    if isinstance(array, SparseRows):
        array = array.to_dense()
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    elif array.ndim == 2 and ((array == 0) | (array == 1)).all() and (array.sum(1) == 1).all():
        array = (array * 1).argmax(1)
    elif array.ndim == 2 and ((array == 0) | (array == 1)).all() and (array.sum(1) > 1).any():
        return [joined_tags(map(str, np.flatnonzero(row))) for row in np.asarray(array == 1)]
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {tuple(array.shape)}, and must hold one label a row")
    if isinstance(array, np.ndarray) and array.dtype.kind == "M":
        array = array.astype("datetime64[us]")
    elif isinstance(array, np.ndarray) and array.dtype.kind == "f":
        array = array.astype(str).astype(float)  # So that a float32 0.1 is 0.1.
    return list(map(as_cell, array.tolist()))


def _choose(group: dict[str, Array], wanted: tuple[str, ...]) -> list[str]:
    """The arrays that have the first of these names that any has, whatever their split."""
    for word in filter(None, wanted):
        if found := [n for n in group if word in (headings.plain(n), _without_split(n))]:
            return found
    return []


def _without_split(name: str) -> str:
    words = name.replace("-", "_").replace(" ", "_").split("_")
    return headings.plain("".join(word for word in words if parse_name(word)[0] is None))


def _stacked(parts: list[Matrix]) -> Matrix:
    sparse = [part for part in parts if isinstance(part, SparseRows)]
    if len(sparse) == len(parts):
        return SparseRows.stacked(sparse)
    return torch.cat([dense(part) for part in parts])


def _features(array: Array, path: Path) -> Matrix:
    x = as_matrix(array, f"the features in {path}")
    x = x[:, 0] if x.ndim == 3 and x.shape[1] == 1 else x
    if x.ndim != 2 or not x.shape.numel():
        raise ValueError(
            f"the features in {path} have shape {tuple(x.shape)}, and must be (rows, columns): "
            "pool or flatten any further axes"
        )
    return x
