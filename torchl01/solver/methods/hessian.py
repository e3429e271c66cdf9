"""The working set's Hessian on the feature side, I + σ·A_Tᵀ·A_T in (28) of Wang et al."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, scatter_add, scatter_sum
from torchl01.solver.margins import Constraints
from torchl01.solver.ranks import Ranks

Reader = Callable[[Tensor], Tensor]
"""Gives the float64 features of the rows in some slots of a `Constraints`."""


def _pair_grams(read: Reader, active: Constraints, stiffness: Tensor) -> Tensor:
    """Σ stiffness·[x 1]ᵀ[x 1] for each (class, rival), as batched products over padded tiles."""
    slots, root = active.slots, stiffness.sqrt()[:, None]
    size, count = read(slots[:0]).shape[1] + 1, active.width**2

    def block(slots: Tensor, root: Tensor) -> Tensor:
        return torch.cat([read(slots) * root, root], 1)

    grams = root.new_zeros(count, size, size)
    if count == 1:
        for part in chunks(len(slots), size):
            flat = block(slots[part], root[part])
            grams[0].addmm_(flat.T, flat)
        return grams
    tile = min(max(len(slots) // count, 8), 64)
    pairs, order = (active.columns[:, 0] * active.width + active.columns[:, 1]).sort(stable=True)
    sizes = torch.bincount(pairs, minlength=count)
    tiles = (sizes + tile - 1) // tile
    padding = tiles * tile - sizes
    places = torch.arange(len(pairs), device=pairs.device) + (padding.cumsum(0) - padding)[pairs]
    tile_pairs = torch.repeat_interleave(tiles)
    slots = scatter_sum(places, slots[order], len(tile_pairs) * tile).view(-1, tile)
    root = scatter_sum(places, root[order], len(tile_pairs) * tile).view(-1, tile)
    for part in chunks(len(tile_pairs), size * max(size, tile), 1 << 20):
        tiled = block(slots[part].flatten(), root[part].reshape(-1, 1)).view(-1, tile, size)
        scatter_add(grams, tile_pairs[part], tiled.mT @ tiled)
    return grams


def hessian(
    read: Reader, active: Constraints, stiffness: Tensor, ranks: Ranks, intercept: float = 1e-30
) -> Tensor:
    """The square matrix over the flattened model, with a ridge of `intercept` on the intercepts."""
    grams, width = ranks.sum(_pair_grams(read, active, stiffness)), active.width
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
