"""The gradient method's preconditioner: a block of the Hessian for each class of each problem.

A class's active rows lie near its own boundaries, so their covariance is far from that of all
rows. Its block is a Nyström approximation of low rank about their mean, and one number for all
other directions. That takes a quarter of the moves that the covariance of all rows does.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.linalg.factor import batched_cholesky
from torchl01.linalg.products import chunks
from torchl01.solver.margins import Constraints
from torchl01.solver.methods.base import Basis, Operator

_ROWS_PER_RANK = 6
"""In the sample from which a block is estimated."""
_REST_FACTOR = 8.0
"""The directions beyond a block's rank are unequal, and the stiffer of them limit a move."""


class ClassBlocks(NamedTuple):
    """Each block's inverse is (I - FᵀF)·rest, in a basis. Tensors are (problems, width, ...)."""

    basis: Basis
    loads: Tensor
    """The total curvature of a class's constraints."""
    means: Tensor
    """Of their rows, weighted by that."""
    factors: Tensor
    rest: Tensor

    @classmethod
    def of(cls, operator: Operator, basis: Basis, curvature: Tensor) -> "ClassBlocks":
        probes, (problems, _), width = basis.probes, curvature.shape, operator.constraints.width
        (rank, size), ranks = probes.shape, operator.ranks

        # For each class, its weighted second moments along the probes, and its sum of rows.
        sums = probes.new_zeros(problems * width, rank + 1, size)
        totals = probes.new_zeros(problems * width, 3)
        if curvature.shape[1]:
            count = _ROWS_PER_RANK * max(rank, 16)
            slots, totals[:, :2] = _sample(operator.constraints, curvature, count)
            for part in chunks(slots, count * max(size, 1), 1 << 19):
                rows, squared_norms = operator.coordinates(slots[part], basis)
                along = torch.nn.functional.pad(rows @ probes.T, (0, 1), value=1.0)
                torch.bmm(along.mT, rows, out=sums[part])
                totals[part, 2] = squared_norms.mean(1) * totals[part, 0]
            sums *= totals[:, :1, None] / count
        sums, totals = ranks.sum(sums), ranks.sum(totals)
        sums, totals = sums.unflatten(0, (problems, width)), totals.unflatten(0, (problems, width))
        loads, members, squares = totals.split(1, 2)

        means = sums[:, :, -1] / loads.clamp_min(1e-30)
        images = sums[:, :, :-1] - (sums[:, :, -1] @ probes.T)[..., None] * means[:, :, None]
        among = (images @ probes.T).flatten(0, 1).double()
        outer = (images @ images.mT).flatten(0, 1).double()
        identity = torch.eye(rank, dtype=torch.float64, device=probes.device)
        trace = among.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        among = (among + among.mT) / 2 + identity * (1e-5 * trace.abs() + 1e-6)
        explained = torch.linalg.solve_ex(among, outer).result.diagonal(dim1=1, dim2=2).sum(1)
        left = squares - loads * means.square().sum(2, keepdim=True) - explained.view_as(loads)
        left = left.to(loads).nan_to_num_(0, 0, 0).clamp_min_(0)
        loads = loads.maximum(1e-3 * loads.mean(1, keepdim=True))  # A class may have no constraint.
        if basis.variances is not None:
            return cls(basis, loads, means, images, (left * basis.variances).add_(1).reciprocal_())
        others = (members.clamp_max(basis.dimensions) - rank).clamp_min(rank / 4 + 1)
        tail = 1 + _REST_FACTOR * left / others
        factor = batched_cholesky(outer * (1 + 1e-5 * identity) + tail.view(-1, 1, 1) * among)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False).to(probes)
        factors = (inverse.unflatten(0, (problems, width)) @ images).nan_to_num_(0, 0, 0)
        return cls(basis, loads, means, factors, 1 / tail)

    def divide(self, descent: Tensor) -> Tensor:
        """Multiply a model by each class's inverse block."""
        weight, bias = descent[..., :-1], descent[..., -1:]
        given = self.basis.coordinates_of(weight)
        centred = given.addcmul(bias, self.means, value=-1)
        inside = centred - (centred[:, :, None] @ self.factors.mT @ self.factors)[:, :, 0]
        weight = self.basis.replaced(weight, given, inside).mul_(self.rest)
        through_means = (inside * self.means).sum(2, keepdim=True) * self.rest[..., :1]
        change = torch.cat([weight, bias / self.loads - through_means], 2)
        if change.shape[1] == 1:
            return change
        # What all classes share changes no margin, so there the Hessian is that of ‖w‖² alone.
        return change.sub_(change.mean(1, keepdim=True) - descent.mean(1, keepdim=True))


def _sample(constraints: Constraints, curvature: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Draw so many slots for each class of each problem, in proportion to their curvature.

    Also return each one's total curvature and number of active constraints. A constraint counts
    for both of the classes that it names.
    """
    classes = constraints.rivals
    if constraints.width > 1:
        classes = torch.cat([constraints.labels, classes], 1)
    classes, order = classes.int().sort(stable=True)
    order %= curvature.shape[1]
    names = torch.arange(constraints.width + 1, dtype=classes.dtype, device=classes.device)
    edges = torch.searchsorted(classes, names.repeat(len(classes), 1))

    ordered = curvature.gather(1, order).double()
    running = torch.nn.functional.pad(torch.stack([ordered, ordered > 0], 1).cumsum(2), (1, 0))
    at_edges = running.gather(2, edges[:, None].expand(-1, 2, -1))
    shares = (torch.arange(count, dtype=running.dtype, device=running.device) + 0.5) / count
    draws = at_edges[:, 0, :-1, None].lerp(at_edges[:, 0, 1:, None], shares).flatten(1)
    places = torch.searchsorted(running[:, 0].contiguous(), draws).sub_(1)
    slots = constraints.slots.gather(1, order.gather(1, places.clamp_(0, order.shape[1] - 1)))
    return slots.view(-1, count), at_edges.diff(dim=2).mT.flatten(0, 1)
