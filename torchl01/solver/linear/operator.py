"""The matrix of a working set, A_T in Wang et al., as a pair of products."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from torchl01.data.scaling import ScaledRows
from torchl01.data.sparse_scaling import SparseScaledRows
from torchl01.linalg.products import chunks_or_empty, combine, project, scatter_sum
from torchl01.linalg.sampled import SampledProduct
from torchl01.linalg.stored import dense
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Operator
from torchl01.solver.settings import LinearSettings


def _cache_rows(rows: ScaledRows, dtype: torch.dtype, settings: LinearSettings) -> int:
    """How many rows may be kept as a copy: a fifth of the input's bytes, or a floor."""
    budget = max(settings.min_cache_bytes, rows.x.shape.numel() * rows.x.dtype.itemsize // 5)
    return budget // (rows.x.shape[1] * dtype.itemsize)


class DenseOperator:
    """All classes in one matrix product. Rows past the cache are copied anew for each product."""

    def __init__(
        self,
        rows: ScaledRows,
        constraints: Constraints,
        dtype: torch.dtype,
        settings: LinearSettings,
    ) -> None:
        self.settings = settings
        self.rows, self.constraints, self.dtype = rows, constraints, dtype
        self.entries = constraints.entries.T.contiguous()
        self.signs = constraints.signs.T.to(dtype).contiguous()
        cached = _cache_rows(rows, dtype, settings)
        self.parts = chunks_or_empty(len(constraints.rows), rows.x.shape[1])
        self.cache = [self._copy(part) if part.stop <= cached else None for part in self.parts]

    def subset(self, index: Tensor) -> Operator:
        some = self.constraints.subset(index)
        if self.dtype == self.rows.dtype:
            return fastest_operator(self.rows, some, self.settings)
        return DenseOperator(self.rows, some, self.dtype, self.settings)

    def _copy(self, part: slice) -> Tensor:
        return self.rows.block(self.constraints.rows[part], self.dtype)

    def _block(self, index: int) -> Tensor:
        block = self.cache[index]
        return self._copy(self.parts[index]) if block is None else block

    def margins(self, model: Tensor) -> Tensor:
        model = model.to(self.dtype)
        scores = model.new_empty(len(self.constraints.rows), len(model))
        for index, part in enumerate(self.parts):
            torch.add(project(self._block(index), model[:, :-1]), model[:, -1], out=scores[part])
        terms = scores.flatten().index_select(0, self.entries.flatten())
        return (terms.view_as(self.signs) * self.signs).sum(0).double()

    def adjoint(self, multipliers: Tensor) -> Tensor:
        width = self.constraints.width
        terms = (multipliers.to(self.dtype) * self.signs).flatten()
        size = len(self.constraints.rows) * width
        coefficients = scatter_sum(self.entries.flatten(), terms, size).view(-1, width)
        sums = (combine(self._block(i), coefficients[part]) for i, part in enumerate(self.parts))
        bias = coefficients.sum(0, dtype=torch.float64)
        return torch.cat([functools.reduce(Tensor.add_, sums), bias[:, None]], 1)


class SampledOperator:
    """Only the scores that some constraint names. For many classes on the CPU.

    It saves a third or more of a fit of 77 or 100 classes, and nothing with ten.
    """

    def __init__(
        self, rows: ScaledRows, constraints: Constraints, settings: LinearSettings
    ) -> None:
        self.settings = settings
        self.rows, self.constraints, self.width = rows, constraints, constraints.width
        used = constraints.slots.new_zeros(len(constraints.rows) * self.width, dtype=torch.bool)
        terms = constraints.entries.T.contiguous()
        used[terms] = True
        entries = used.nonzero()[:, 0]
        self.own, self.rival = torch.searchsorted(entries, terms)
        slots = entries // self.width
        self.columns = entries - slots * self.width
        if rows.in_place:
            self.product = SampledProduct(
                dense(rows.x), constraints.rows[slots], self.columns, self.width
            )
        else:
            block = rows.block(constraints.rows)
            self.product = SampledProduct(block, slots, self.columns, self.width)

    def subset(self, index: Tensor) -> Operator:
        return fastest_operator(self.rows, self.constraints.subset(index), self.settings)

    def margins(self, model: Tensor) -> Tensor:
        rows = self.rows
        weight, bias = (
            rows.to_input_units(model) if rows.in_place else (model[:, :-1], model[:, -1])
        )
        scores = self.product.project(weight.to(rows.dtype))
        scores += bias.to(rows.dtype).index_select(0, self.columns)
        return (scores.index_select(0, self.own) - scores.index_select(0, self.rival)).double()

    def adjoint(self, multipliers: Tensor) -> Tensor:
        values = scatter_sum(self.own, multipliers, len(self.columns))
        values.index_add_(0, self.rival, multipliers, alpha=-1)
        bias = scatter_sum(self.columns, values, self.width)[:, None]
        weight = self.product.combine(values.to(self.rows.dtype)).double()
        if self.rows.in_place:
            weight = (weight - bias * self.rows.mean) / self.rows.scale
        return torch.cat([weight, bias], 1)


class SparseOperator:
    """For sparse rows. It copies the working set's rows, unless they are most of all the rows."""

    def __init__(self, rows: SparseScaledRows, constraints: Constraints, *, exact: bool) -> None:
        self.all_rows, self.constraints, self.exact = rows, constraints, exact
        if 2 * len(constraints.rows) < len(rows.x):
            self.rows, self.in_view = rows.subset(constraints.rows), constraints
        else:
            everyone = torch.arange(len(rows.x), device=rows.x.device)
            slots = constraints.rows[constraints.slots]
            self.rows, self.in_view = rows, replace(constraints, rows=everyone, slots=slots)

    def subset(self, index: Tensor) -> Operator:
        return SparseOperator(self.all_rows, self.constraints.subset(index), exact=self.exact)

    def margins(self, model: Tensor) -> Tensor:
        return self.in_view.margins(self.rows.scores(model, slice(None), self.exact).double())

    def adjoint(self, multipliers: Tensor) -> Tensor:
        return self.rows.combine(slice(None), self.in_view.spread(multipliers), self.exact)


def float64_operator(
    rows: ScaledRows, constraints: Constraints, settings: LinearSettings
) -> Operator:
    """Return an operator whose products are in float64."""
    if isinstance(rows, SparseScaledRows):
        return SparseOperator(rows, constraints, exact=True)
    return DenseOperator(rows, constraints, torch.float64, settings)


def fastest_operator(
    rows: ScaledRows, constraints: Constraints, settings: LinearSettings
) -> Operator:
    """Return the cheapest operator whose products are in the rows' own precision."""
    if isinstance(rows, SparseScaledRows):
        return SparseOperator(rows, constraints, exact=False)
    count = len(constraints.rows)
    cacheable = count <= _cache_rows(rows, rows.dtype, settings)
    on_cpu = rows.x.device.type == "cpu"
    if count and constraints.width > 1 and on_cpu and (cacheable or rows.in_place):
        # Both costs are in sampled scores for each row: one for its label, and one for each rival.
        sampled_cost = 1 + len(constraints) / count
        dense_cost = constraints.width / settings.classes_per_sampled_score
        if not cacheable:
            dense_cost += settings.scores_per_row_copy
        if sampled_cost <= dense_cost:
            return SampledOperator(rows, constraints, settings)
    return DenseOperator(rows, constraints, rows.dtype, settings)
