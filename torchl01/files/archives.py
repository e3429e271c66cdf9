"""Named arrays from NumPy, torch and safetensors files. None of them may run code."""

import contextlib
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.data.arrays import as_matrix
from torchl01.extras import needs_extra
from torchl01.files.rows import require_room
from torchl01.linalg.sparse import SparseRows

ARCHIVES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_SCIPY_NAMES = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}

Array = np.ndarray | Tensor | SparseRows


def read_arrays(path: Path) -> dict[str, Array]:
    """Return a file's arrays by name. A lone array is called "", and a pair "x" and "y"."""
    suffix = path.suffix.lower()
    require_room(path, unpacked_size(path))
    try:
        if suffix == ".safetensors":
            with needs_extra("cli"):
                from safetensors.torch import load_file
            found: Any = load_file(path)
        elif suffix in (".npy", ".npz"):
            found = np.load(path, allow_pickle=False)
            if isinstance(found, np.lib.npyio.NpzFile):
                with found as archive:
                    found = dict(archive)
                if {"format", "shape", "data"} <= found.keys():
                    found = _with_sparse_matrix(found, path)
        else:
            with torch.serialization.safe_globals(_numpy_globals()):
                found = torch.load(path, map_location="cpu", weights_only=True)
        if isinstance(found, tuple | list) and 2 <= len(found) <= 3 and np.ndim(found[0]) > 1:
            found = dict(zip(("x", "y", "ids"), found, strict=False))
        elif isinstance(found, tuple | list) and len(found) in (4, 6) and np.ndim(found[0]) > 1:
            found = _as_splits(list(found)) or found
        elif isinstance(found, dict) and list(found) == [f"arr_{n}" for n in range(len(found))]:
            found = _as_splits(list(found.values())) or found
        named = found if isinstance(found, Mapping) else {"": found}
        kinds = Tensor | np.ndarray | SparseRows | list | tuple
        return {str(name): _array(each) for name, each in named.items() if isinstance(each, kinds)}
    except (OSError, MemoryError, ImportError):
        raise
    except Exception as error:  # Foreign bytes can fail with any type.
        raise ValueError(
            f"{path} is damaged, or holds Python objects, which are not loaded since they could "
            "run code: save plain arrays of numbers or strings, as from array.astype(str)"
        ) from error


def unpacked_size(path: Path) -> int:
    """Return the bytes that a zip archive holds, or the size of any other file."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as packed:
        return sum(each.file_size for each in packed.infolist())
    return path.stat().st_size


def _as_splits(arrays: list[Any]) -> dict[str, Any] | None:
    """Name the features and labels of two or three splits, in either of the usual orders."""
    features = [each for each in arrays if np.ndim(each) > 1]
    labels = [each for each in arrays if np.ndim(each) == 1]
    splits = {2: ("train", "test"), 3: ("train", "val", "test")}.get(len(features))
    if splits is None or list(map(len, features)) != list(map(len, labels)):
        return None
    return {
        f"{kind}_{split}": each
        for kind, found in (("x", features), ("y", labels))
        for split, each in zip(splits, found, strict=True)
    }


def _with_sparse_matrix(arrays: dict[str, Any], path: Path) -> dict[str, Any]:
    """Replace the arrays that `scipy.sparse.save_npz` wrote by their matrix, called "x"."""
    from scipy import sparse

    matrix = sparse.load_npz(path)
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    others = {name: each for name, each in arrays.items() if each.ndim and name not in _SCIPY_NAMES}
    return others | {"x": as_matrix(matrix, f"the matrix in {path}")}


def _array(value: Any) -> Array:
    if isinstance(value, list | tuple):
        return torch.stack(value) if value and isinstance(value[0], Tensor) else np.array(value)
    return value.detach() if isinstance(value, Tensor) else value


def _numpy_globals() -> list[Any]:
    """What torch.load must allow for a pickle of plain NumPy arrays."""
    rebuild = np.zeros(0).__reduce__()[0]
    kinds = {type(np.dtype(code)) for code in "?bhilqBHILQefdSU"}
    scalar = np.int64(0).__reduce__()[0]
    # NumPy 2 moved both functions, and a file may be from either side of that.
    named = [
        (function, f"numpy.{module}.multiarray.{name}")
        for function, name in ((rebuild, "_reconstruct"), (scalar, "scalar"))
        for module in ("core", "_core")
    ]
    return [*named, np.ndarray, np.dtype, *kinds]
