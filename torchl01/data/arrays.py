"""Tensors from whatever holds numbers: arrays, lists, tables and records."""

import mmap
import sys
import warnings
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.lib.recfunctions import structured_to_unstructured
from torch import Tensor

from torchl01.linalg import precision
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, dense

AnyMatrix = TypeVar("AnyMatrix", bound=Matrix)

_EXACT_IN_FLOAT32 = 1 << 24
_SELDOM_SUPPORTED = {
    torch.uint16: torch.int32,
    torch.uint32: torch.int64,
    torch.uint64: torch.float64,
}
"""torch cannot index or compare these."""


def _from_pandas(table: Any) -> np.ndarray | None:
    """Convert a numeric DataFrame or Series to the narrowest dtype that holds every column.

    NumPy alone would box each number. Returns None if a column is not numeric.
    """
    kinds = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    kinds = [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    if not kinds or not all(isinstance(each, np.dtype) and each.kind in "biuf" for each in kinds):
        return None
    dtype = np.result_type(*set(kinds))
    if np.asarray(table.isna()).any():
        return table.to_numpy(np.result_type(dtype, np.float32), na_value=np.nan)
    return table.to_numpy(dtype)


def _as_array(value: Any) -> np.ndarray:
    """Convert to an array that torch can share memory with. Missing values become NaN."""
    array = _from_pandas(value) if hasattr(value, "isna") and hasattr(value, "iloc") else None
    if np.ma.is_masked(value):
        array = value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    array = np.asarray(value) if array is None else array
    if array.dtype.names:
        array = structured_to_unstructured(array)
    if array.dtype == object and array.ndim:  # Boxed numbers, or a column of vectors.
        array = np.array(array.tolist())
    if array.dtype == np.longdouble:
        array = array.astype(np.float64)
    uneven = any(stride < 0 or stride % (array.itemsize or 1) for stride in array.strides)
    if uneven or not (array.dtype.isnative and array.flags.aligned):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return array


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse tensor, a SciPy sparse matrix or array, or `SparseRows`."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    scipy_sparse = sys.modules.get("scipy.sparse")  # If it made the value, it has been imported.
    return isinstance(value, SparseRows) or bool(scipy_sparse and scipy_sparse.issparse(value))


def is_on_disk(value: Any) -> bool:
    """Whether it is a NumPy memmap, or a view of one."""
    while isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
        value = value.base
    return isinstance(value, np.memmap | mmap.mmap)


def as_matrix(value: Any, name: str, device: torch.device | None = None) -> Matrix:
    """Do as `as_tensor` does, but keep a sparse matrix sparse, and drop pooling's trailing axes."""
    if not is_sparse(value):
        return without_unit_axes(as_tensor(value, name, device), 2)
    if value.ndim != 2:
        raise ValueError(f"{name} is sparse, so it must have two axes, not {value.ndim}")
    if isinstance(value, SparseRows):
        return value.to(device)
    if isinstance(value, Tensor):
        entries = value.to_sparse_coo().coalesce()
        if entries.dense_dim():
            raise ValueError(f"{name} must be sparse in both its axes, or in neither")
        values = _sparse_values(as_tensor(entries.values(), name, device))
        row_numbers, columns = entries.indices()
        return SparseRows.of_entries(row_numbers, columns, values, value.shape)
    rows = value.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if rows.nnz and not 0 <= rows.indices.min() <= rows.indices.max() < rows.shape[1]:
        raise ValueError(f"{name} has entries outside its {rows.shape[1]:,} columns")
    starts, columns, values = (
        as_tensor(each, name, device)
        for each in (rows.indptr, rows.indices[: rows.nnz], rows.data[: rows.nnz])
    )
    return SparseRows(starts, columns, _sparse_values(values), rows.shape[1])


def _sparse_values(values: Tensor) -> Tensor:
    """Convert to the dtype of their products."""
    values = computable(values)
    return values.to(working_dtype(values))


def as_features(value: Any, name: str) -> Matrix:
    """Return `as_matrix` of rows to fit on, which pass no gradient."""
    x = as_matrix(value, name)
    if isinstance(x, SparseRows):
        return x.with_values(x.values.detach()) if x.values.requires_grad else x
    return dense(x).detach()


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return a real, dense tensor.

    A tensor must already be on `device`, if one is given. Anything else is moved there.
    """
    if is_sparse(value):
        raise ValueError(
            f"{name} is sparse, and only the features of a linear model can be: "
            "make it dense with toarray() or to_dense()"
        )
    if not isinstance(value, Tensor):
        try:
            if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
                value = torch.stack(list(map(torch.as_tensor, value)))
            else:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The given NumPy array is not writable")
                    value = torch.from_numpy(_as_array(value))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a dense tensor or array of numbers: {error}"
            ) from error
        if device is not None:
            narrow = value.dtype == torch.float64 and not precision.has_float64(device)
            value = value.to(device, torch.float32 if narrow else None)
    if value.is_complex() or value.layout != torch.strided:
        raise ValueError(f"{name} must be real and dense, not {value.dtype} in {value.layout}")
    if device is not None and value.device != device:
        raise ValueError(f"{name} is on device {value.device}, but the features are on {device}")
    return value


def as_vector(value: Any, name: str, rows: int, device: torch.device | None = None) -> Tensor:
    """Return `as_tensor` of one number for each row, which passes no gradient."""
    vector = without_unit_axes(as_tensor(value, name, device), 1).detach()
    if vector.shape != (rows,):
        raise ValueError(f"{name} must have shape ({rows},), not {tuple(vector.shape)}")
    return vector


def without_unit_axes(tensor: Tensor, ndim: int) -> Tensor:
    """Drop trailing axes of length 1, as pooling leaves them, until `ndim` remain."""
    while tensor.ndim > ndim and tensor.shape[-1] == 1:
        tensor = tensor[..., 0]
    return tensor


def computable(x: AnyMatrix) -> AnyMatrix:
    """Convert features to a dtype that torch can work on, and that float32 does not blur."""
    return cast(AnyMatrix, _computable(x)) if isinstance(x, Tensor) else x


def _computable(x: Tensor) -> Tensor:
    if x.is_floating_point():
        return x.bfloat16() if x.itemsize == 1 else x
    x = x.to(_SELDOM_SUPPORTED.get(x.dtype, x.dtype))
    if x.itemsize < 4 or not x.numel() or not precision.has_float64(x.device):
        return x
    least, most = torch.stack(torch.aminmax(x)).tolist()
    return x.double() if max(most, -least) > _EXACT_IN_FLOAT32 else x


def is_missing(value: Any) -> bool:
    """Whether a label or a name is None, NaN or pandas.NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def as_list(values: Any, name: str) -> list[Any]:
    """Return the Python values of a tensor, array, column or sequence with one for each row."""
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        raise ValueError(f"{name} must hold one value for each row, not {type(values).__name__}")
    if tuple(getattr(values, "shape", ()))[1:] == (1,):
        values = values[:, 0] if isinstance(values, Tensor) else np.asarray(values)[:, 0]
    if len(shape := tuple(getattr(values, "shape", (0,)))) != 1:
        raise ValueError(f"{name} must have shape (rows,), not {shape}")
    values = values.tolist() if hasattr(values, "tolist") else values
    return [value.tolist() if isinstance(value, Tensor) else value for value in values]
