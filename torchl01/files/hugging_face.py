"""Parquet and Arrow files, with the conventions of Hugging Face's `datasets`, and their shards."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from torchl01.files import headings
from torchl01.files.rows import CHUNK_VALUES, SPLITS, require_room, short_list
from torchl01.files.splits import parse_name
from torchl01.files.table import Table, holds_bytes, is_nested

_IMAGE_HEADINGS = (*headings.FILES, "jpg", "jpeg", "png", "webp", "imagebytes")
_LONGEST_NAME = 60
"""In bytes. Even a PNG of one pixel has more."""


def read_shards(folder: Path, shards: list[Path]) -> Table:
    """Join the shards of one data set, whose names or folders say their splits.

    Each is read by itself, since each has its own names for the class numbers.
    """
    described = {shard: _split_and_set(shard.relative_to(folder)) for shard in shards}
    sets = {name: shard for shard, (_, name) in described.items()}
    if len(sets) > 1:
        raise ValueError(
            f"{folder} holds several data sets, or a split that is neither train, val nor test: "
            f"{short_list(sets.values(), 3)}. Give the folder or the file of one"
        )
    shards = sorted(shards, key=lambda each: SPLITS.index(described[each][0]))
    tables, parts = list(map(read_file, shards)), []
    has_splits = len({split for split, _ in described.values()}) > 1
    for shard, table in zip(shards, tables, strict=True):
        if has_splits and "split" not in table.header:
            table = table.with_column("split", [described[shard][0]] * len(table))
        parts.append(pa.table(table.columns, names=table.header))
    try:
        joined = pa.concat_tables(parts, promote_options="permissive")
    except pa.ArrowException as error:
        raise ValueError(f"the files in {folder} have different columns: {error}") from error
    return dataclasses.replace(
        tables[0],
        path=folder,
        header=joined.column_names,
        columns=joined.columns,
        lines=list(range(1, len(joined) + 1)),
    )


def _split_and_set(shard: Path) -> tuple[str, tuple[str, ...]]:
    """Return the split that a shard's path names, and the rest of that path but for its numbers.

    What follows a held-out split's name, as in validation_matched, is part of that name.
    """
    stem = re.sub(r"-\d+-of-\d+.*|[-_]?\d+$|^part-.*", "", shard.stem)
    parts = [re.sub(r"^(validation|test)_.*", r"\1", part) for part in (*shard.parent.parts, stem)]
    parsed = list(map(parse_name, parts))
    split = next((role for role, _ in reversed(parsed) if role), "train")
    return split, tuple(word for _, words in parsed for word in words)


def _arrow_table(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            start = file.read(6)
            file.seek(0)
            if not start.startswith(b"PAR1"):
                require_room(path, path.stat().st_size)
                opened = pa.ipc.open_file(file) if start == b"ARROW1" else pa.ipc.open_stream(file)
                return opened.read_all()
            opened = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            groups = [opened.metadata.row_group(n) for n in range(opened.num_row_groups)]
            values = sum(g.column(n).num_values for g in groups for n in range(g.num_columns))
            require_room(path, max(sum(group.total_byte_size for group in groups), values))
            rows = max(CHUNK_VALUES * opened.metadata.num_rows // max(values, 1), 1)
            batches = opened.iter_batches(rows, use_threads=False)
            table = pa.Table.from_batches(batches, opened.schema_arrow)
            pa.default_memory_pool().release_unused()  # The decoder's, before the table is copied.
            return table
    except (pa.ArrowException, OSError) as error:
        kind = "Arrow" if path.suffix.lower() == ".arrow" else "Parquet"
        raise ValueError(f"cannot read the {kind} file {path}: {error}") from error


def read_file(path: Path) -> Table:
    """Read one Parquet or Arrow file."""
    table = _arrow_table(path)
    features, columns, class_columns = _features(table.schema), [], []
    codes: dict[str, str] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if isinstance(column.type, pa.BaseExtensionType):
            column = _storage(column)
        if (names := _class_names(features.get(name))) is not None:
            column = _named(column, names, f"{path}, column {name!r}")
            codes |= {each: str(number) for number, each in enumerate(names)}
            class_columns.append(name)
        columns.append(column)
    images = [
        name
        for name, column in zip(table.column_names, columns, strict=True)
        if _holds_images(name, column, features.get(name))
    ]
    return Table(
        path=path,
        header=table.column_names,
        columns=columns,
        lines=list(range(1, len(table) + 1)),
        index=(table.schema.pandas_metadata or {}).get("index_columns", []),
        # Beside a column "label", other columns of classes are a language, a genre or the like.
        label_columns=[] if {*headings.LABELS} & {*table.column_names} else class_columns,
        image_column=next(iter(images), None),
        class_codes=codes,
    )


def _features(schema: Any) -> dict[str, Any]:
    """Return what `datasets` says of each column."""
    try:
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
    except (TypeError, KeyError, ValueError, RecursionError):
        return {}


def _storage(column: Any) -> Any:
    """Return the values of an extension type. A tensor keeps a list for each of its axes."""
    chunks = [chunk.storage for chunk in column.chunks]
    shape = column.type.shape if isinstance(column.type, pa.FixedShapeTensorType) else []
    if sum(size > 1 for size in shape) > 1:
        chunks = [
            pa.FixedSizeListArray.from_arrays(
                pa.FixedSizeListArray.from_arrays(chunk.flatten(), shape[-1]),
                chunk.type.list_size // shape[-1],
            )
            for chunk in chunks
        ]
    return pa.chunked_array(chunks, chunks[0].type if chunks else column.type.storage_type)


def _class_names(feature: Any) -> list[str] | None:
    """Return the names of a `ClassLabel`, or of a list of them."""
    if isinstance(feature, list) and feature:
        feature = feature[0]
    if not isinstance(feature, dict):
        return None
    if feature.get("_type") == "ClassLabel":
        return list(map(str, feature.get("names") or ())) or None
    return _class_names(feature.get("feature"))


def _named(column: Any, names: list[str], where: str) -> Any:
    """Replace class numbers by their names. -1 is no label."""

    def name_of(number: Any) -> Any:
        if isinstance(number, list):
            return [name_of(each) for each in number if each != -1]
        if not isinstance(number, int):
            return None if number is None else str(number)
        if not -1 <= number < len(names):
            raise ValueError(f"{where} has the class {number}, and names only {len(names)}")
        return None if number == -1 else names[number]

    kind = pa.list_(pa.string()) if is_nested(column) else pa.string()
    return pa.chunked_array([[name_of(each) for each in column.to_pylist()]], kind)


def _holds_images(name: str, column: Any, feature: Any) -> bool:
    if isinstance(feature, dict) and feature.get("_type") not in (None, "Value"):
        return feature["_type"] == "Image"
    is_file = pa.types.is_struct(column.type) and column.type.get_field_index("bytes") >= 0
    if holds_bytes(column):  # Other columns of bytes may be mere names.
        is_file = (pc.mean(pc.binary_length(column)).as_py() or 0) > _LONGEST_NAME
    return is_file and headings.plain(name) in _IMAGE_HEADINGS
