"""A file of embeddings, labelled by what it holds or by a table in the same order."""

from pathlib import Path

from torchl01.files.archives import ARCHIVES
from torchl01.files.by_position import label_by_position
from torchl01.files.feature_archive import rows_of_archive
from torchl01.files.feature_table import rows_of_table
from torchl01.files.labels import unify
from torchl01.files.rows import Reading, Rows
from torchl01.files.table import read_table


def read_embeddings(
    path: Path, reading: Reading, labelled: bool = True, columns: list[str] | None = None
) -> Rows:
    """If they need not be `labelled`, labels are only kept out of the features.

    From a table, a fitted model takes its own `columns`, in its own order.
    """
    if path.suffix.lower() in ARCHIVES:
        rows = rows_of_archive(path, reading)
    else:
        rows = rows_of_table(read_table(path, reading), reading, labelled, columns)
    if reading.labels is not None:
        label_by_position(rows, path, reading)
    elif labelled and not rows.labelled():
        raise ValueError(
            f"{path} holds no labels: give --labels, a table with a column 'label' and a row for "
            f"each of its {len(rows):,} rows"
        )
    rows.labels = unify(rows.labels, reading)
    return rows
