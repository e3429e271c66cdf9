"""The working set's Hessian on the feature side, I + σ·A_Tᵀ·A_T in (28) of Wang et al."""

import torch
from torch import Tensor

from torchl01.linalg.products import chunks, scatter_add, scatter_sum
from torchl01.solver.linear.rows import Rows
from torchl01.solver.margins import Constraints


def _pair_grams(rows: Rows, active: Constraints, stiffness: Tensor) -> Tensor:
    """Σ stiffness·[x 1]ᵀ[x 1] for each (class, rival), as batched products over padded tiles."""
    size, count = rows.x.shape[1] + 1, active.width**2
    owners, root = active.rows[active.slots], stiffness.sqrt()[:, None]

    def block(index: Tensor, root: Tensor) -> Tensor:
        return torch.cat([rows.block(index, torch.float64).mul_(root), root], 1)

    grams = root.new_zeros(count, size, size)
    if count == 1:
        for part in chunks(len(owners), size):
            flat = block(owners[part], root[part])
            grams[0].addmm_(flat.T, flat)
        return grams
    tile = max(32, size // 2)
    pairs, order = (active.columns[:, 0] * active.width + active.columns[:, 1]).sort(stable=True)
    sizes = torch.bincount(pairs, minlength=count)
    tiles = (sizes + tile - 1) // tile
    padding = tiles * tile - sizes
    places = torch.arange(len(pairs), device=pairs.device) + (padding.cumsum(0) - padding)[pairs]
    tile_pairs = torch.repeat_interleave(tiles)
    owners = scatter_sum(places, owners[order], len(tile_pairs) * tile).view(-1, tile)
    root = scatter_sum(places, root[order], len(tile_pairs) * tile).view(-1, tile)
    for part in chunks(len(tile_pairs), size * max(size, tile), 1 << 20):
        tiled = block(owners[part].flatten(), root[part].reshape(-1, 1)).view(-1, tile, size)
        scatter_add(grams, tile_pairs[part], tiled.mT @ tiled)
    return grams


def hessian(rows: Rows, active: Constraints, stiffness: Tensor) -> Tensor:
    """The square float64 matrix over the flattened model."""
    width, size = active.width, rows.x.shape[1] + 1
    blocks = rows.ranks.sum(_pair_grams(rows, active, stiffness)).view(width, width, size, size)
    if width > 1:
        blocks = (blocks + blocks.transpose(0, 1)).neg_()
        blocks.diagonal(dim1=0, dim2=1).copy_(-blocks.sum(1).permute(1, 2, 0))
    matrix = blocks.transpose(1, 2).reshape(width * size, width * size)
    diagonal = matrix.diagonal().view(width, size)
    diagonal[:, :-1] += 1
    # The intercepts can all shift as one, and a class without constraints pins none.
    diagonal[:, -1] += 1e-10 * diagonal[:, -1].max() + 1e-30
    return matrix
