"""Named arrays from NumPy, torch and safetensors files. None of them may run code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.data.arrays import as_matrix
from torchl01.extras import needs_extra
from torchl01.linalg.sparse import SparseRows

ARCHIVES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_SCIPY_NAMES = {
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "row",
    "col",
    "coords",
    "offsets",
    "_is_array",
}

Array = np.ndarray | Tensor | SparseRows


def read_arrays(path: Path) -> dict[str, Array]:
    """Return a file's arrays by name. A lone array is called "", and a pair "x" and "y"."""
    suffix = path.suffix.lower()
    if suffix == ".safetensors":
        with needs_extra("cli"):
            from safetensors.torch import load_file
    try:
        if suffix == ".safetensors":
            found: Any = load_file(path)
        elif suffix in (".npy", ".npz"):
            found = np.load(path, allow_pickle=False)
            if isinstance(found, np.lib.npyio.NpzFile):
                with found as archive:
                    found = dict(archive)
                if {"format", "shape", "data"} <= found.keys():
                    found = _with_sparse_matrix(found, path)
        else:
            with torch.serialization.safe_globals(numpy_globals()):
                found = torch.load(path, map_location="cpu", weights_only=True)
        if isinstance(found, tuple | list) and 2 <= len(found) <= 3 and np.ndim(found[0]) > 1:
            found = dict(zip(("x", "y", "ids"), found, strict=False))
        named = found if isinstance(found, Mapping) else {"": found}
        kinds = Tensor | np.ndarray | SparseRows | list | tuple
        return {str(name): _array(each) for name, each in named.items() if isinstance(each, kinds)}
    except OSError:
        raise
    except Exception as error:  # Foreign bytes can fail with any type.
        raise ValueError(
            f"{path} is damaged, or holds Python objects, which are not loaded since they could "
            "run code: save plain arrays of numbers or strings, as from array.astype(str)"
        ) from error


def _with_sparse_matrix(arrays: dict[str, Any], path: Path) -> dict[str, Any]:
    """Replace the arrays that `scipy.sparse.save_npz` wrote by their matrix, called "x"."""
    from scipy import sparse

    matrix = sparse.load_npz(path)
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    others = {name: each for name, each in arrays.items() if name not in _SCIPY_NAMES}
    return others | {"x": as_matrix(matrix, f"the matrix in {path}")}


def _array(value: Any) -> Array:
    if isinstance(value, list | tuple):
        return torch.stack(value) if value and isinstance(value[0], Tensor) else np.array(value)
    return value.detach() if isinstance(value, Tensor) else value


def numpy_globals() -> list[Any]:
    """What torch.load must allow for a pickle of plain NumPy arrays."""
    rebuild = np.zeros(0).__reduce__()[0]
    kinds = {type(np.dtype(code)) for code in "?bhilqBHILQefdSU"}
    scalar = np.int64(0).__reduce__()[0]
    old = (rebuild, "numpy.core.multiarray._reconstruct")
    return [rebuild, old, scalar, np.ndarray, np.dtype, *kinds]
