"""Choosing rows by class: folds, a held-out share, and a stratified sample."""

import math

import torch
from torch import Tensor

from torchl01.linalg.products import chunks

GOLDEN_RATIO = 0.6180339887498949


def _shuffled(labels: Tensor, seed: int) -> Tensor:
    """Return a permutation of the rows that is the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randperm(len(labels), generator=generator, device="cpu").to(labels.device)


def _places_by_class(labels: Tensor, order: Tensor) -> Tensor:
    """Return each row's place when the rows are sorted by class, and within it by `order`."""
    return order[labels[order].argsort(stable=True)].argsort()


def assign_folds(
    labels: Tensor, folds: int, groups: Tensor | None = None, keys: Tensor | None = None
) -> Tensor:
    """Return each row's fold, dealing every class out to the folds in turn.

    Rows are dealt in the order of their `keys`, or else in a fixed shuffle. Rows that share a
    number in `groups` are dealt as one, under the rarest of their labels. A class's only row gets
    -1, so that it is never held out.
    """
    if groups is not None:
        names, group_of_row = groups.unique(return_inverse=True)

        def group_minimum(values: Tensor) -> Tensor:
            minima = values.new_zeros(len(names))
            return minima.scatter_reduce(0, group_of_row, values, "amin", include_self=False)

        rarity = torch.bincount(labels).argsort(stable=True).argsort()[labels]
        group_keys = None if keys is None else group_minimum(keys)
        return assign_folds(group_minimum(rarity), folds, keys=group_keys)[group_of_row]
    order = _shuffled(labels, seed=0) if keys is None else keys.argsort(stable=True)
    alone = torch.bincount(labels)[labels] < 2
    return (_places_by_class(labels, order) % folds).masked_fill(alone, -1)


def folds_needed(rows: int, folds: int, wanted_rows: int) -> int:
    """Return how many of the folds must be held out to cover `wanted_rows` of the rows."""
    return min(folds, math.ceil(wanted_rows * folds / rows))


def hold_out_share(labels: Tensor, share: float, seed: int) -> Tensor:
    """Return a mask of a share of each class, rounded down so that no class loses its last row."""
    sizes = torch.bincount(labels)
    starts = sizes.cumsum(0) - sizes
    places = _places_by_class(labels, _shuffled(labels, seed)) - starts[labels]
    return places < (share * sizes.double()).long()[labels]


def stratified_sample(labels: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Choose about `shares[c]` of the rows of each class c.

    Returns the rows, ascending, and the weights with which they stand for all rows. Multiples of
    the golden ratio spread them evenly, and a larger share includes a smaller one's rows.
    """
    chosen = [labels.new_zeros(0)]
    for part in chunks(labels, 1, 1 << 18):
        draws = torch.arange(part.start, part.stop, dtype=torch.float64, device=labels.device)
        draws.mul_(GOLDEN_RATIO).frac_()
        chosen.append((draws < shares.index_select(0, labels[part])).nonzero()[:, 0] + part.start)
    rows = torch.cat(chosen)
    return rows, 1 / shares[labels[rows]]
