"""A file of embeddings or texts, labelled by what it holds or by another file."""

from pathlib import Path

from torchl01.files.archives import ARCHIVES
from torchl01.files.feature_archive import rows_of_archive
from torchl01.files.feature_table import rows_of_table
from torchl01.files.joining import join_labels
from torchl01.files.labels import respell_earlier_labels, unify
from torchl01.files.libsvm import is_libsvm, rows_of_libsvm
from torchl01.files.rows import Expected, Reading, Rows
from torchl01.files.table_formats import read_table
from torchl01.files.text_file import find_encoding, read_lines
from torchl01.linalg.stored import dense


def read_embeddings(
    path: Path, reading: Reading, labelled: bool = True, expected: Expected = Expected()
) -> Rows:
    """Read a file of embeddings or texts, with its own labels or those that `reading` names.

    Unless `labelled`, labels are only kept out of the features.
    """
    if expected.kind == "texts" and not labelled and path.suffix.lower() == ".txt":
        return rows_of_texts(list(read_lines(path, find_encoding(path, reading.encoding))))
    if path.is_file() and is_libsvm(path):
        rows = rows_of_libsvm(path, expected.width)
    elif path.suffix.lower() in ARCHIVES:
        rows = rows_of_archive(path, reading)
    else:
        rows = rows_of_table(read_table(path, reading), reading, labelled, expected)
    if reading.labels is not None:
        heading = join_labels(rows, path, reading)
        if not heading.isdigit() and _drop_features(rows, [heading], "it holds labels"):
            rows.label_column = heading
    elif labelled and not rows.labelled() and len(rows.unusable) < len(rows):
        raise ValueError(
            f"{path} holds no labels: give --labels, a table with a column 'label' and a row for "
            f"each of its {len(rows):,} rows"
        )
    if labelled:
        rows.labels = unify(rows.labels, reading)
        respell_earlier_labels(rows, reading)
    if labelled and expected.kind is None:
        _drop_features(rows, _repeats_of_the_labels(rows), "it repeats the labels")
    return rows


def rows_of_texts(texts: list[str]) -> Rows:
    """Return unlabelled rows of these texts. An empty one keeps its number, and is passed over."""
    texts = [text.strip() for text in texts]
    return Rows(
        labels=[""] * len(texts),
        texts=texts,
        own_columns={"text": texts},
        unusable={row for row, text in enumerate(texts) if not text},
    )


def _feature_names(rows: Rows) -> list[str]:
    """Return the name of each feature, or none if they have no column each."""
    names = rows.columns or []
    return names if rows.features is not None and len(names) == rows.features.shape[1] else []


def _drop_features(rows: Rows, names: list[str], reason: str) -> bool:
    """Remove the features of these names, and return whether there were any."""
    every = _feature_names(rows)
    kept = [place for place, name in enumerate(every) if name not in names]
    if rows.features is None or len(kept) == len(every):
        return False
    if not kept:
        raise ValueError(f"{names[0]!r} is no feature, since {reason}, and there is no other")
    rows.features, rows.columns = dense(rows.features)[:, kept], [every[place] for place in kept]
    rows.notes += [f"{name!r} is no feature, since {reason}" for name in names]
    return True


def _repeats_of_the_labels(rows: Rows) -> list[str]:
    """Name the features that code the labels before any review. With one, all would look right."""
    sample = rows.labelled()[:: len(rows) // 2000 + 1]
    if rows.features is None or not _feature_names(rows) or len(sample) < 20:
        return []
    labels, found = list(map(rows.earlier_label, sample)), []
    columns = dense(rows.features[sample]).T.tolist()
    for name, values in zip(_feature_names(rows), columns, strict=True):
        pairs = set(zip(values, labels, strict=True))
        if 1 < len(set(values)) == len(set(labels)) == len(pairs) < len(sample) / 2:
            found.append(name)
    return found
