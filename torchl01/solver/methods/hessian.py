"""The working set's Hessian on the feature side, I + σ·A_Tᵀ·A_T in (28) of Wang et al."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.linalg.products import chunks, scatter_add, scatter_sum
from torchl01.solver.margins import Constraints

Reader = Callable[[Tensor], Tensor]
"""Gives the features of the rows in some slots of a `Constraints`."""


def grouped_grams(
    read: Reader, *, slots: Tensor, groups: Tensor, weights: Tensor, count: int
) -> Tensor:
    """Σ weight·[x 1]ᵀ[x 1] for each of `count` groups, as batched products over padded tiles."""
    root = weights.sqrt()[:, None]
    size = read(slots[:0]).shape[1] + 1

    def block(slots: Tensor, root: Tensor) -> Tensor:
        return torch.cat([read(slots) * root, root], 1)

    grams = root.new_zeros(count, size, size)
    if count == 1:
        for part in chunks(len(slots), size):
            flat = block(slots[part], root[part])
            grams[0].addmm_(flat.T, flat)
        return grams
    tile = min(max(len(slots) // count, 8), 64)
    groups, order = groups.sort(stable=True)
    sizes = torch.bincount(groups, minlength=count)
    tiles = (sizes + tile - 1) // tile
    padding = tiles * tile - sizes
    places = torch.arange(len(groups), device=groups.device) + (padding.cumsum(0) - padding)[groups]
    tile_groups = torch.repeat_interleave(tiles)
    slots = scatter_sum(places, slots[order], len(tile_groups) * tile).view(-1, tile)
    root = scatter_sum(places, root[order], len(tile_groups) * tile).view(-1, tile)
    for part in chunks(len(tile_groups), size * max(size, tile), 1 << 20):
        tiled = block(slots[part].flatten(), root[part].reshape(-1, 1)).view(-1, tile, size)
        scatter_add(grams, tile_groups[part], tiled.mT @ tiled)
    return grams


def hessian(
    read: Reader, active: Constraints, stiffness: Tensor, ranks: Ranks, intercept: float = 1e-30
) -> Tensor:
    """The square matrix over the flattened model, with a ridge of `intercept` on the intercepts."""
    width = active.width
    pairs = active.columns[:, 0] * width + active.columns[:, -1]
    grams = grouped_grams(read, slots=active.slots, groups=pairs, weights=stiffness, count=width**2)
    grams = ranks.sum(grams)
    size = grams.shape[-1]
    blocks = grams.view(width, width, size, size)
    if width > 1:
        blocks = (blocks + blocks.transpose(0, 1)).neg_()
        blocks.diagonal(dim1=0, dim2=1).copy_(-blocks.sum(1).permute(1, 2, 0))
    matrix = blocks.transpose(1, 2).reshape(width * size, width * size)
    diagonal = matrix.diagonal().view(width, size)
    diagonal[:, :-1] += 1
    # The intercepts can all shift as one, and a class without constraints pins none.
    diagonal[:, -1] += 1e-10 * diagonal[:, -1].max() + intercept
    return matrix
