"""Each row's nearest neighbours, in time that grows more slowly than the number of pairs.

Rows are compared by their leading principal components, so that many columns cost no more.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.products import chunks_or_empty, project, scatter_sum
from torchl01.noise.clipped_rows import ClippedRows

_ROWS_PER_COMPONENT = 6
"""With fewer, the last components would be the differences between copies of one row."""
_CELL_ROWS = 1000
"""Many rows are sorted into cells of about this size. Smaller ones cost more than they save."""
_CELLS_PER_ROW = 3
"""A row is a candidate in so many of the nearest cells, so that borders part few neighbours."""


class Neighbours(NamedTuple):
    """Both are (rows, count), the nearest first."""

    distances: Tensor
    rows: Tensor


def sketch_model(clipped: ClippedRows, *, whiten: bool) -> Tensor:
    """The model whose scores are a row's leading principal components, and a constant.

    `whiten` evens out the larger components. They say what class a row is of, and the smaller
    ones which row it is. The constant keeps apart the rows that differ only in length.
    """
    values, vectors = clipped.spectrum.values, clipped.spectrum.vectors
    rows = clipped.ranks.count(len(clipped.x), clipped.x.device)
    count = min(len(values), max(rows // _ROWS_PER_COMPONENT, 1))
    values, vectors = values[-count:], vectors[-count:]
    if whiten:
        divisors = values + values.median() + 1e-4 * values[-1] + 1e-30
        values, vectors = values / divisors, vectors / divisors.sqrt()[:, None]
    model = torch.nn.functional.pad(vectors, (0, 1, 0, 1))
    model[-1, -1] = values.sum().sqrt() / 2
    return model


def sketch_parts(clipped: ClippedRows, model: Tensor) -> Iterator[Tensor]:
    """This rank's rows, a few at a time, as float32 unit vectors of their scores."""
    for _, scores in clipped.sweep(model):
        yield torch.nn.functional.normalize(scores.T.float().contiguous(), eps=1e-30)


def sketch(clipped: ClippedRows, *, whiten: bool) -> Tensor:
    """Return the unit vectors by which this rank's rows are compared: (rows, components + 1)."""
    return torch.cat(list(sketch_parts(clipped, sketch_model(clipped, whiten=whiten))))


def nearest_among(queries: Tensor, points: Tensor, count: int) -> Neighbours:
    """The `count` nearest of all `points` to each query, by comparing every pair."""
    parts = chunks_or_empty(queries, len(points), 1 << 22)
    found = [project(queries[part], points).topk(count) for part in parts]
    cosines, index = (torch.cat(column) for column in zip(*found, strict=True))
    # Between unit vectors in float32, a smaller distance is rounding.
    return Neighbours((2 - 2 * cosines).clamp_min_(1e-6).sqrt_(), index)


def nearest(points: Tensor, count: int) -> Neighbours:
    """Each point's `count` nearest others. Among many points, a few of the farther are missed."""
    if len(points) <= 2 * _CELLS_PER_ROW * _CELL_ROWS:
        distances, index = nearest_among(points, points, count + 1)
    else:
        distances, index = _nearest_within_cells(points, count + 1)
    # A point is its own nearest, unless others tie with it.
    is_self = index == torch.arange(len(points), device=points.device)[:, None]
    others = is_self.int().argsort(dim=1, stable=True)[:, :count]
    return Neighbours(distances.gather(1, others), index.gather(1, others))


def _nearest_within_cells(points: Tensor, count: int) -> Neighbours:
    """An inverted file: each point is compared with the candidates of its nearest cell alone."""
    cell_rows = max(_CELL_ROWS, math.isqrt(len(points)))
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(points), generator=generator, device="cpu").to(points.device)
    centres = points[order[: len(points) // cell_rows]]
    for _ in range(2):  # Steps of k-means, which even out the cells.
        homes = nearest_among(points, centres, 1).rows[:, 0]
        centres = torch.nn.functional.normalize(scatter_sum(homes, points, len(centres)))
    cells = nearest_among(points, centres, min(_CELLS_PER_ROW, len(centres))).rows

    def rows_by_cell(cells: Tensor) -> tuple[Tensor, ...]:
        flat = cells.flatten()
        sizes = torch.bincount(flat, minlength=len(centres)).tolist()
        return (flat.argsort(stable=True) // cells.shape[1]).split(sizes)

    distances = points.new_empty(len(points), count)
    index = order.new_empty(len(points), count)
    for own, candidates in zip(rows_by_cell(cells[:, :1]), rows_by_cell(cells), strict=True):
        if not len(own):
            continue
        if len(candidates) < count:
            candidates = torch.cat([candidates, order[:count]]).unique()
        # Only a crowd of equal rows fills a cell so far beyond the mean, and a part of it will do.
        max_candidates = 5 * _CELLS_PER_ROW * cell_rows
        candidates = candidates[:: math.ceil(len(candidates) / max_candidates)]
        found = nearest_among(points[own], points[candidates], count)
        distances[own], index[own] = found.distances, candidates[found.rows]
    return Neighbours(distances, index)
