"""The memory that reading a table of embeddings takes, in multiples of its size."""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.measure import table
from torchl01.files.embeddings import read_embeddings
from torchl01.files.rows import Reading

_ROWS, _COLUMNS = 30_000, 768
_FORMS = {
    "columns.csv": (",".join(f"e{n}" for n in range(_COLUMNS)) + ",label\n", "{},{}\n"),
    "vectors.csv": ("embedding,label\n", '"[{}]",{}\n'),
    "vectors.jsonl": ("", '{{"embedding": [{}], "label": {}}}\n'),
}


def write_tables(folder: Path) -> None:
    x = np.random.default_rng(0).normal(size=(_ROWS, _COLUMNS)).astype(np.float32)
    vectors = [",".join(f"{value:.8f}" for value in row) for row in x[:100]]
    for name, (header, line) in _FORMS.items():
        with (folder / name).open("w") as file:
            file.write(header)
            file.writelines(line.format(vectors[row % 100], row % 10) for row in range(_ROWS))
    lists = pa.FixedSizeListArray.from_arrays(x.ravel(), _COLUMNS).cast(pa.list_(pa.float32()))
    columns = {"embedding": lists, "label": np.arange(_ROWS) % 10}
    parquet.write_table(pa.table(columns), folder / "vectors.parquet")


def measure(path: Path) -> list[str]:
    pa.array([0])  # This imports pandas, if it is installed.
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    read_embeddings(path, Reading())
    added = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    return [path.name, f"{path.stat().st_size / 1e6:.0f}", f"{added / path.stat().st_size:.1f}"]


def _in_a_fresh_process(work: Any, path: Path) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, path).result()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _in_a_fresh_process(write_tables, Path(folder))
        rows = [_in_a_fresh_process(measure, path) for path in sorted(Path(folder).iterdir())]
    table(f"{_ROWS} x {_COLUMNS}", ("table", "MB", "memory over that"), rows)


if __name__ == "__main__":
    main()
