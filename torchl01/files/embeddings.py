"""A file of embeddings or texts, labelled by what it holds or by a table in the same order."""

import io
import warnings
from pathlib import Path

from torchl01.files.archives import ARCHIVES
from torchl01.files.by_position import label_by_position
from torchl01.files.decoding import read_text
from torchl01.files.feature_archive import rows_of_archive
from torchl01.files.feature_table import rows_of_table
from torchl01.files.labels import respell_earlier_labels, unify
from torchl01.files.libsvm import is_libsvm, rows_of_libsvm
from torchl01.files.rows import Expected, Reading, Rows
from torchl01.files.table_formats import read_table
from torchl01.linalg.stored import dense


def read_embeddings(
    path: Path, reading: Reading, labelled: bool = True, expected: Expected = Expected()
) -> Rows:
    """Read a file of embeddings or texts, with its own labels or those that `reading` names.

    Unless `labelled`, labels are only kept out of the features.
    """
    if expected.kind == "texts" and not labelled and path.suffix.lower() == ".txt":
        # `splitlines` would also cut a text at a form feed or a Unicode separator.
        return rows_of_texts(list(io.StringIO(read_text(path, reading.encoding), newline=None)))
    if path.is_file() and is_libsvm(path):
        rows = rows_of_libsvm(path, expected.width)
    elif path.suffix.lower() in ARCHIVES:
        rows = rows_of_archive(path, reading)
    else:
        rows = rows_of_table(read_table(path, reading), reading, labelled, expected)
    if reading.labels is not None:
        _drop_feature(rows, label_by_position(rows, path, reading))
    elif labelled and not rows.labelled() and len(rows.unusable) < len(rows):
        raise ValueError(
            f"{path} holds no labels: give --labels, a table with a column 'label' and a row for "
            f"each of its {len(rows):,} rows"
        )
    rows.labels = unify(rows.labels, reading)
    respell_earlier_labels(rows, reading)
    _warn_of_leaks(rows)
    return rows


def rows_of_texts(texts: list[str]) -> Rows:
    """Return unlabelled rows of these texts. An empty one keeps its number, and is passed over."""
    count, texts = len(texts), [text.strip() for text in texts]
    return Rows(
        labels=[""] * count,
        splits=["train"] * count,
        names=[""] * count,
        texts=texts,
        own_columns={"text": texts},
        unusable={row for row, text in enumerate(texts) if not text},
    )


def _drop_feature(rows: Rows, name: str) -> None:
    """Remove a feature that has the name of the column of labels."""
    if rows.features is None or len(rows.columns or ()) != rows.features.shape[1]:
        return
    if rows.columns and name in rows.columns and not name.isdigit():
        kept = [place for place, each in enumerate(rows.columns) if each != name]
        rows.features, rows.columns = dense(rows.features)[:, kept], [rows.columns[p] for p in kept]
        rows.label_column = name
        rows.notes.append(f"not used as a feature: {name!r}")


def _warn_of_leaks(rows: Rows) -> None:
    """Warn of a feature that repeats the labels, which would make every label look right."""
    sample = rows.labelled()[:: len(rows) // 2000 + 1]
    if (
        rows.features is None
        or len(rows.columns or ()) != rows.features.shape[1]
        or len(sample) < 20
    ):
        return
    labels = [rows.labels[row] for row in sample]
    for name, values in zip(
        rows.columns or (), dense(rows.features[sample]).T.tolist(), strict=True
    ):
        pairs = set(zip(values, labels, strict=True))
        if len(set(values)) == len(set(labels)) == len(pairs) < len(sample) / 2:
            warnings.warn(f"the feature {name!r} repeats the labels: remove it", stacklevel=2)
