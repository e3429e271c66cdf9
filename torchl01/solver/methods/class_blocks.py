"""The gradient method's preconditioner for a full solve under a ridge.

Each class's active rows lie near its own boundaries, so their covariance is far from that of all
rows. Each class therefore gets its own block of the Hessian: a Nyström approximation of low rank,
and one number for the other directions. That takes a quarter of the steps of `SharedCovariance`.
"""

import torch
from torch import Tensor

from torchl01.data.scaling import ScaledRows
from torchl01.linalg.products import chunks, scatter_sum
from torchl01.solver.methods.base import WorkingSet

Blocks = dict[str, Tensor]


def class_blocks(working: WorkingSet, rows: ScaledRows) -> Blocks:
    """For each class, its rows' load and mean, and a factor F with block⁻¹ = (I - FᵀF) / tail."""
    constraints, ranks, size = working.constraints, working.ranks, rows.x.shape[1]
    width, settings = constraints.width, working.settings.gradient
    rank = max(min(settings.block_rank, settings.max_block_entries // (width * size)), 1)
    axes = rows.spectrum.vectors[-rank:].contiguous()

    # A row counts in a class's block by all its constraints that name that class.
    near = (working.z > -settings.near_margin).nonzero()[:, 0]
    names = constraints.columns[near] * len(constraints.rows) + constraints.slots[near, None]
    names, places = names.flatten().unique(return_inverse=True)
    terms = working.stiffness[near].repeat_interleave(constraints.columns.shape[1])
    weights = scatter_sum(places, terms, len(names)).to(axes)
    count = max(len(constraints.rows), 1)
    members = constraints.rows[names % count]
    edges = torch.searchsorted(names, torch.arange(width + 1, device=names.device) * count).tolist()

    # For each class, its weighted second moments along the axes, its sum of rows, and its totals.
    sums = axes.new_zeros(width, len(axes) + 1, size)
    totals = axes.new_zeros(width, 3)
    for column, (first, last) in enumerate(zip(edges, edges[1:], strict=False)):
        some, shares = _thinned(members[first:last], weights[first:last], settings.block_rows)
        for part in chunks(len(some), size):
            block, weight = rows.block(some[part]), shares[part]
            probes = torch.nn.functional.pad(block @ axes.T, (0, 1), value=1.0)
            sums[column].addmm_(probes.mul_(weight[:, None]).T, block)
            lengths = torch.linalg.vector_norm(block, dim=1).square_()
            totals[column] += torch.stack([weight, weight * lengths, weight > 0]).sum(1)
    sums, (loads, squares, sizes) = ranks.sum(sums), ranks.sum(totals).T

    # The Nyström approximation of each centred covariance, and what it leaves to the tail.
    loads = loads + 1  # For a class that has no constraints.
    means = sums[:, -1] / loads[:, None]
    images = sums[:, :-1].baddbmm_((sums[:, -1] @ axes.T)[..., None], means[:, None], alpha=-1)
    among = (images @ axes.T).double()
    among = (among + among.mT) / 2
    trace = among.diagonal(dim1=1, dim2=2).sum(1)
    identity = torch.eye(len(axes), dtype=torch.float64, device=axes.device)
    among += identity * (1e-5 * trace + 1e-6)[:, None, None]
    outer = (images @ images.mT).double()
    explained = torch.linalg.solve_ex(among, outer).result.diagonal(dim1=1, dim2=2).sum(1)
    left = (squares - loads * means.square().sum(1) - explained).clamp_min(0)
    other_directions = (sizes.clamp_max(size) - len(axes)).clamp_min(len(axes) / 4)
    tail = 1 + settings.tail_factor * left / other_directions
    factor = torch.linalg.cholesky_ex(outer * (1 + 1e-5 * identity) + tail[:, None, None] * among).L
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False).to(axes)
    return {"loads": loads, "means": means, "tail": tail.to(axes), "factors": inverse @ images}


def _thinned(members: Tensor, weights: Tensor, enough: int) -> tuple[Tensor, Tensor]:
    """Evenly spaced rows of a large class, weighted to stand for all its rows."""
    step = len(members) // enough
    if step < 2:
        return members, weights
    return members[::step], weights[::step] * (weights.sum() / weights[::step].sum())


def divide_by_blocks(blocks: Blocks, gradient: Tensor) -> Tensor:
    """Multiply a (classes, columns + 1) gradient by each class's inverse block."""
    means, factors = blocks["means"], blocks["factors"]
    weight, bias = gradient.to(means).split([means.shape[1], 1], 1)
    weight = weight.addcmul(bias, means, value=-1)[:, None]
    weight = weight.baddbmm(weight @ factors.mT, factors, alpha=-1)[:, 0] / blocks["tail"][:, None]
    bias = bias / blocks["loads"][:, None] - (weight * means).sum(1, keepdim=True)
    change = torch.cat([weight, bias], 1).double()
    if len(change) == 1:
        return change
    # What all classes share changes no margin, so there the Hessian is that of ‖w‖² alone.
    return change.sub_(change.mean(0) - gradient.mean(0))
