"""From a training set and kernels to a feature map, and from its fit back to a result."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.checks import check_positive
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.data.votes import Answers
from torchl01.kernels import Kernel, resolve
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import dense
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.kernel.matrix import Evaluate, KernelMatrix
from torchl01.solver.result import Result

MEMORY_MB = 2048
MAX_GATHERED_ROWS = 200_000
PRECOMPUTED = "precomputed"
SPARSE_REFUSAL = (
    "a kernel model's features must be real and dense, and these are sparse: use a linear model, "
    "or make them dense with toarray() or to_dense()"
)
_BYTES_PER_WEIGHT = 64
"""A model has a float64 weight for each row and class, and a step holds eight such."""


def _of_features(kernel: Kernel, x: Tensor) -> Evaluate:
    return lambda left, right, dtype: kernel(x[left].to(dtype), x[right].to(dtype))


def is_precomputed(kernel: Any) -> bool:
    return isinstance(kernel, str) and kernel == PRECOMPUTED


def kernel_map(data: TrainingSet, kernel: Any, memory_mb: float) -> KernelMap:
    """The map of a kernel, a list of them, or "precomputed". Half the budget goes to columns."""
    budget, x = int(check_positive(memory_mb, "memory_mb") * 2**20), dense(data.x)
    if is_precomputed(kernel):
        if x.shape[1] != data.input_rows:
            shape = (data.input_rows, x.shape[1])
            raise ValueError(f"a precomputed kernel matrix must be square, not {shape}")
        return precomputed_map(x, budget, columns=data.index)
    several = isinstance(kernel, list | tuple)
    kernels = [resolve(each).fitted(x) for each in (kernel if several else [kernel])]
    if not kernels:
        raise ValueError("the list of kernels is empty")
    cache = budget // (2 * len(kernels))
    matrices = [KernelMatrix(_of_features(each, x), x, cache) for each in kernels]
    return KernelMap(matrices, budget, kernels if several else kernels[0])


def precomputed_map(matrix: Tensor, budget: float, columns: Tensor | None = None) -> KernelMap:
    """The map of a kernel matrix. If it lacks some rows, `columns` are those of the others."""

    def evaluate(left: Tensor | slice, right: Tensor, dtype: torch.dtype) -> Tensor:
        return matrix[:, right if columns is None else columns[right]][left].to(dtype)

    return KernelMap([KernelMatrix(evaluate, matrix, 0)], int(budget), PRECOMPUTED)


def gather_rows(data: TrainingSet) -> TrainingSet:
    """Every rank's rows as one dense, local set, on which each rank then runs the same fit."""
    if isinstance(data.x, SparseRows):
        raise ValueError(SPARSE_REFUSAL)
    data, ranks = replace(data, x=dense(data.x), on_disk=False), data.ranks
    sizes = ranks.all_gather(data.input_rows)
    with ranks.failing_together():
        limits.require_memory(
            _BYTES_PER_WEIGHT * sum(sizes) * (data.num_classes if data.num_classes > 2 else 1),
            data.x.device,
            f"a kernel fit of {sum(sizes):,} rows in {data.num_classes:,} classes",
            "use a linear head, or fewer rows or classes",
        )
    if ranks.size == 1:
        return data
    if sum(sizes) > MAX_GATHERED_ROWS:
        raise ValueError(
            f"a kernel fit gathers all {sum(sizes)} rows on every rank, and takes at most "
            f"{MAX_GATHERED_ROWS}: fit on fewer rows, or use a linear head"
        )
    mine = slice(sum(sizes[: ranks.rank]), sum(sizes[: ranks.rank + 1]))
    index = data.input_positions(torch.arange(len(data.x), device=data.x.device)) + mine.start
    if (answers := data.answers) is not None:
        columns = answers.rows + mine.start, answers.annotators, answers.labels
        rows, annotators, labels = map(ranks.concatenate, columns)
        data = replace(data, answers=Answers(rows, annotators, labels, answers.names))
    if data.earlier_labels is not None:
        data = replace(data, earlier_labels=ranks.concatenate(data.earlier_labels))
    return replace(
        data,
        x=ranks.concatenate(dense(data.x).to(working_dtype(data.x))),
        labels=ranks.concatenate(data.labels),
        weights=None if data.weights is None else ranks.concatenate(data.weights),
        groups=None if data.groups is None else ranks.concatenate(data.groups),
        checked=None if data.checked is None else ranks.concatenate(data.checked.byte()).bool(),
        index=ranks.concatenate(index),
        input_rows=sum(sizes),
        ranks=Ranks(),
        own=mine,
    )


def for_this_rank(result: Result, data: TrainingSet) -> Result:
    """The result of a fit on gathered rows, with `support` and `dropped` among this rank's."""
    if data.own is None:
        return result
    start, stop = data.own.start, data.own.stop
    support, dropped = (
        r[(r >= start) & (r < stop)] - start for r in (result.support, result.dropped)
    )
    return replace(result, support=support, dropped=dropped)
