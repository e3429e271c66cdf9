"""Which rows are copies of each other: equal, or far nearer than chance would put them.

Where rows are scattered in D dimensions and a row's tenth neighbour lies at distance r, chance
puts about 10·(d/r)^D rows within a distance d of it. D is measured on the same rows, so the test
needs no threshold in the units of the features.

Sets of rows are given as `first`: for each row, the position of the first row of its set. Positions
count the rows of all ranks, in the order of the ranks.
"""

import math

import torch
from torch import Tensor

from torchl01.data.fingerprint import first_of_equals, row_hashes
from torchl01.data.ranks import Ranks
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.linalg.stored import Matrix, dense
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.neighbours import nearest, nearest_among, sketch, sketch_model, sketch_parts

_REFERENCE_NEIGHBOUR = 10
"""The neighbour whose distance is the yardstick. Larger sets of near copies go unseen."""
_SMALL_SHARE = 0.03
"""Copies of a smaller share of the rows hardly sway a fit. Chance may account for this share of
the rows that are called copies."""
_PROBES = 256
"""Rows that are compared with all others, to see whether there are many copies."""


def merge_sets(first: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The sets that result when the set of each row in `left` joins that of the row in `right`."""
    while True:
        ends = torch.stack([first[left], first[right]])
        if torch.equal(ends[0], ends[1]):
            return first
        first = first.scatter_reduce(0, ends.amax(0), ends.amin(0), "amin")
        while not torch.equal(first[first], first):
            first = first[first]


def find_copies(clipped: ClippedRows, labels: Tensor) -> Tensor | None:
    """Return the sets of copies among all ranks' rows as `first`, or None if there are none."""
    ranks = clipped.ranks
    if _too_coarse(clipped.x, ranks):
        return None
    first = first_of_equals(ranks.concatenate(row_hashes(clipped.x)))
    everyone, labels = torch.arange(len(first), device=first.device), ranks.concatenate(labels)
    if 2 * int(_makes_up_its_class(first, labels).sum()) > len(first):
        return None  # Each class has a value of its own, which is no sign of copying.
    unequal = (first == everyone).nonzero()[:, 0]
    if len(unequal) > 4 * _REFERENCE_NEIGHBOUR:
        points = ranks.concatenate(sketch(clipped, whiten=True))[unequal]
        near = unequal[_near_copies(points, labels[unequal])]
        first = near[torch.searchsorted(unequal, first)]
    first = ranks.from_first(first)
    return None if torch.equal(first, everyone) else first


def may_have_many_copies(clipped: ClippedRows) -> bool:
    """Whether copies are common enough to sway a fit, by comparing a few rows with all."""
    ranks = clipped.ranks
    if ranks.count(len(clipped.x), clipped.x.device) * _SMALL_SHARE <= _PROBES / 4:
        return True  # A full search of so few rows is as quick.
    model = sketch_model(clipped, whiten=True)
    generator = torch.Generator().manual_seed(0)
    count = min(math.ceil(_PROBES / ranks.size), len(clipped.x))
    chosen = torch.randint(max(len(clipped.x), 1), (count,), generator=generator, device="cpu")
    probes = torch.cat(list(sketch_parts(clipped.subset(chosen.to(model.device)), model)))
    probes, wanted = ranks.concatenate(probes), 2 * _REFERENCE_NEIGHBOUR + 1
    distances = probes.new_full((len(probes), wanted), 2.0)
    for points in sketch_parts(clipped, model):
        found = nearest_among(probes, points, min(wanted, len(points))).distances
        distances = torch.cat([distances, found], 1).topk(wanted, largest=False).values
    # The nearest is the probe itself.
    distances = ranks.concatenate(distances.T).T.cpu().sort().values[:, 1:wanted]
    dimension, reference = _dimension_and_reference(distances)
    chances = _REFERENCE_NEIGHBOUR * (distances[:, 0] / reference) ** dimension
    crowded = distances[:, -1] <= 2e-3  # All its neighbours equal it.
    has_copy = (chances < _SMALL_SHARE / _PROBES) | crowded
    return bool(has_copy.float().mean() >= _SMALL_SHARE)


def _too_coarse(x: Matrix, ranks: Ranks) -> bool:
    """Whether the columns take so few values that rows coincide by chance."""
    generator = torch.Generator().manual_seed(0)
    count = _PROBES if len(x) else 0
    pairs = torch.randint(max(len(x), 1), (2, count), generator=generator, device="cpu")
    left, right = pairs[:, pairs[0] != pairs[1]].to(x.device)
    matches = x.new_zeros(x.shape[1], dtype=torch.long)
    for part in chunks(left, x.shape[1]):
        matches += (dense(x[left[part]]) == dense(x[right[part]])).sum(0)
    shares = ranks.sum(matches).double() / max(ranks.count(len(left), x.device), 1)
    return float(shares.prod()) * ranks.count(len(x), x.device) > _SMALL_SHARE


def _dimension_and_reference(distances: Tensor) -> tuple[Tensor, Tensor]:
    """Return D and each row's r, from its distances to twice as many neighbours as r is for."""
    reference = distances[:, distances.shape[1] // 2 - 1]
    growth = (distances[:, -1] / reference).log().mean()
    # A row in a crowd of near copies takes its yardstick from the other rows.
    return math.log(2) / growth.clamp_min(1e-3), reference.maximum(reference.median() / 10)


def _near_copies(points: Tensor, labels: Tensor) -> Tensor:
    """The sets of near copies among points of which no two are equal, as `first`."""
    everyone = torch.arange(len(points), device=points.device)
    distances, index = nearest(points, 2 * _REFERENCE_NEIGHBOUR)
    dimension, reference = _dimension_and_reference(distances)
    ratios = distances / torch.minimum(reference[:, None], reference[index])
    chances = _REFERENCE_NEIGHBOUR * ratios**dimension

    # The rule of Benjamini and Hochberg: the commoner copies are, the farther apart they may be.
    least = chances.amin(1).sort().values
    allowed = _SMALL_SHARE * (everyone + 1) / len(points)
    threshold = allowed.where(least <= allowed, -1.0).max()
    rows, places = (chances <= threshold).nonzero().T
    if not len(rows):
        return everyone
    first = merge_sets(everyone, rows, index[rows, places])

    # A few rows that lie close together and make up most of their class are that class.
    is_class = scatter_sum(first, _makes_up_its_class(first, labels).long(), len(points)) > 0
    return torch.where(is_class[first], everyone, first)


def _makes_up_its_class(first: Tensor, labels: Tensor) -> Tensor:
    """For each row, whether its set holds most of the rows that have its label, and several."""
    alike = first_of_equals(first * len(first) + first_of_equals(labels))
    sizes = scatter_sum(alike, torch.ones_like(alike), len(alike))[alike]
    return (sizes > 1) & (2 * sizes > torch.bincount(labels)[labels])
