"""The gradient of a certified fit's weight and bias by the features.

At the solution, each constraint j of the support meets its margin exactly:

    w = Σ_j a_j·code_j·x_j,    code_j·(w·x_j + b) + λ_j·a_j = 1,    Σ_j a_j·code_j = 0.

While the support stays the same these are linear in (a, b), so the gradient takes one more solve
with their matrix. Rows outside the support get none. If the support's constraints are linearly
dependent, as with equal rows, the fit has no derivative; the solve is then the one of least norm.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.precision import full_precision
from torchl01.linalg.products import scatter_sum
from torchl01.solver.problems import SOLVED_SHARE
from torchl01.solver.result import Result, Status

_LEAST_RIDGE = 1e-10
"""Of a support vector's mean squared norm. It picks the solution of least norm."""
_FLOAT64_SHARE = 1e-6
"""Of the tolerance. Float64 is solved so finely that finite differences show the gradient."""


class Support(NamedTuple):
    """What the gradient needs of a batch of fits. An uncertified fit has no multipliers here."""

    labels: Tensor
    """(problems, rows)"""
    multipliers: Tensor
    """(problems, rows), or (problems, rows, classes)."""
    ridges: Tensor
    """(problems, rows)"""
    precomputed: bool


def wants_gradient(x: Any) -> bool:
    """Whether x is a dense tensor for which autograd is recording."""
    dense = isinstance(x, Tensor) and x.layout == torch.strided
    return dense and x.requires_grad and torch.is_grad_enabled()


def solved_share_for(x: Tensor) -> float:
    """Return the share of the tolerance to which a fit is solved, if it is to be differentiated."""
    return _FLOAT64_SHARE if x.dtype == torch.float64 else SOLVED_SHARE


def with_gradient(
    x: Tensor, weight: Tensor, bias: Tensor, support: Support
) -> tuple[Tensor, Tensor]:
    """Attach a batch's weight and bias to its (problems, rows, columns) or shared features."""
    return _Fit.apply(x, weight, bias, support)


def result_with_gradient(x: Tensor, result: Result, data: TrainingSet) -> Result:
    """Attach a single fit to its features, if it is certified."""
    if result.status != Status.CERTIFIED:
        return result
    device = data.x.device
    ridges = torch.as_tensor(result.ridge, device=device).expand(data.input_rows)
    support = Support(
        labels=data.spread(data.present[data.labels], 0)[None],
        multipliers=result.multipliers.to(device)[None],
        ridges=ridges[None],
        precomputed=result.kernel is not None,
    )
    rows = x.reshape(data.input_rows, -1)
    weight, bias = with_gradient(rows, result.weight[None], result.bias[None], support)
    return replace(result, weight=weight[0], bias=bias[0])


class _Fit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, support: Support
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(x, weight)
        ctx.support = support
        return weight.clone(), bias.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_weight: Tensor, by_bias: Tensor) -> tuple[Tensor, None, None, None]:
        x, weight = ctx.saved_tensors
        support: Support = ctx.support
        device, shape = support.labels.device, (len(weight), -1, weight.shape[-1])
        with full_precision():
            gradient = _gradient(
                x.to(device),
                support,
                weight=weight.to(device).double().reshape(shape),
                by_weight=by_weight.to(device).double().reshape(shape),
                by_bias=by_bias.to(device).double().reshape(len(weight), -1, 1),
            )
        return gradient.to(x), None, None, None


def _support_constraints(support: Support) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, the multipliers and the codes of each support, padded with codes of 0."""
    flat = support.multipliers.flatten(1).double()
    multipliers, keys = flat.topk(max(int(flat.count_nonzero(1).max()), 1), sorted=False)
    if support.multipliers.ndim == 2:
        rows, codes = keys, 2.0 * support.labels.gather(1, keys)[..., None] - 1
    else:
        classes = torch.arange(support.multipliers.shape[2], device=keys.device)
        rows, rivals = keys // len(classes), keys % len(classes)
        own = support.labels.gather(1, rows)[..., None] == classes
        codes = own.double() - (rivals[..., None] == classes).double()
    return rows, multipliers, codes.double() * (multipliers > 0)[..., None]


def _gradient(
    x: Tensor, support: Support, *, weight: Tensor, by_weight: Tensor, by_bias: Tensor
) -> Tensor:
    """Return the gradient by x from those by the bias and the (problems, scores, n) weight."""
    rows, multipliers, codes = _support_constraints(support)
    ridges = support.ridges.gather(1, rows).double()
    problems = torch.arange(len(rows), device=rows.device)[:, None]
    vectors = (x[rows] if x.ndim == 2 else x[problems, rows]).double()

    if support.precomputed:
        kernel = vectors.gather(2, rows[:, None].expand(-1, rows.shape[1], -1))
        pulls = by_weight.mT[problems, rows]
        adjoints = _gram_side(kernel, codes, ridges, (pulls * codes).sum(2), by_bias)
        terms = -(adjoints[..., None] * codes) @ weight
    else:
        # Centring changes only the bias, and spares the solve an offset.
        real = (multipliers > 0)[..., None]
        mean = (vectors * real).sum(1, keepdim=True) / real.sum(1, keepdim=True).clamp_min(1)
        vectors, by_weight = (vectors - mean) * real, by_weight - by_bias * mean
        if rows.shape[1] <= 2 * weight[0].numel():
            right = ((vectors @ by_weight.mT) * codes).sum(2)
            adjoints = _gram_side(vectors @ vectors.mT, codes, ridges, right, by_bias)
        else:
            adjoints = _feature_side(vectors, codes, ridges, by_weight, by_bias)
        pushes = adjoints[..., None] * codes
        rest = by_weight - pushes.mT @ vectors
        terms = (multipliers[..., None] * codes) @ rest - pushes @ weight

    places = rows if x.ndim == 2 else rows + problems * x.shape[1]
    return scatter_sum(places.flatten(), terms.flatten(0, 1), x[..., 0].numel()).view(x.shape)


def _gram_side(
    kernel: Tensor, codes: Tensor, ridges: Tensor, right: Tensor, by_bias: Tensor
) -> Tensor:
    """Return the p of [Q + λ, E; Eᵀ, 0]·[p; q] = [right; by_bias], for the codes E."""
    gram = kernel * (codes @ codes.mT)
    size = gram.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
    size = size.where(size > 0, 1)
    gram.diagonal(dim1=1, dim2=2).add_(ridges + _LEAST_RIDGE * size)
    matrix = torch.cat([gram / size[..., None], codes], 2)
    # The intercepts can shift as one, and a class without support has a free one.
    corner = -_LEAST_RIDGE * torch.eye(codes.shape[2], dtype=codes.dtype, device=codes.device)
    bottom = torch.cat([codes.mT, corner.expand(len(codes), -1, -1)], 2)
    sides = torch.cat([(right / size)[..., None], by_bias], 1)
    solution = torch.linalg.solve_ex(torch.cat([matrix, bottom], 1), sides).result
    return solution[:, : codes.shape[1], 0]


def _feature_side(
    vectors: Tensor, codes: Tensor, ridges: Tensor, by_weight: Tensor, by_bias: Tensor
) -> Tensor:
    """Return the same p from a system over the weights, for a support that far outnumbers them."""
    size = vectors.square().sum(2).amax(1, keepdim=True)
    size = size.where(size > 0, 1)
    stiffness = 1 / (ridges + _LEAST_RIDGE * size)
    with_ones = torch.nn.functional.pad(vectors, (0, 1), value=1.0)
    matrix = (codes[..., None] * with_ones[:, :, None]).flatten(2)
    hessian = matrix.mT @ (matrix * stiffness[..., None])
    diagonal = hessian.diagonal(dim1=1, dim2=2).unflatten(1, (codes.shape[2], -1))
    diagonal[..., :-1] += 1
    diagonal[..., -1] += _LEAST_RIDGE * stiffness.amin(1, keepdim=True)
    sides = torch.cat([by_weight, by_bias], 2).flatten(1)[..., None]
    return stiffness * (matrix @ torch.linalg.solve_ex(hessian, sides).result)[..., 0]
