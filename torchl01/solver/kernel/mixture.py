"""The kernel weights d of Shi and Zhu, by Newton's method on the simplex.

The working set's value J(d) is convex, with ∂J/∂d_l = -½·cᵀK_l·c. So conditions (22d), (22e) and
(22g) say that the kernels in use share the largest cᵀK_l·c. No K_l is inverted.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.linalg.simplex import minimise_on_simplex
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.kernel.operator import KernelOperator
from torchl01.solver.methods.base import Method
from torchl01.solver.problems import FeatureMap
from torchl01.solver.step import Point, Steps

_STEP_LENGTHS = (1.0, 0.4, 0.1)
"""Each trial costs a solve, so there are few."""
_SOLVE_STEPS = 6
"""The most Newton steps in one such solve."""


def imbalance(feature_map: FeatureMap, model: Tensor) -> Tensor:
    """Return how far the worst kernel in use is below the largest cᵀK_l·c, as a share of that."""
    if not isinstance(feature_map, KernelMap) or len(feature_map.matrices) == 1:
        return model.new_zeros(())
    norms = feature_map.norms_by_kernel(model).sum(1)
    lowest = norms.where(feature_map.mixture > 0, torch.inf).amin(1, keepdim=True)
    return (1 - lowest / norms.amax(1, keepdim=True)).nan_to_num_(0, 0, 0)


def reweighted(feature_map: FeatureMap, steps: Steps, point: Point) -> tuple[Steps, Point]:
    """If there are several kernels, take a Newton step on their weights, at fixed multipliers."""
    operator = steps.method.operator
    if not isinstance(feature_map, KernelMap) or len(feature_map.matrices) == 1:
        return steps, point
    assert isinstance(operator, KernelOperator) and feature_map.block is not None
    mixing = _Mixing(feature_map, feature_map.block.parts, operator, steps)
    point, mixture = mixing.solved_under(feature_map.mixture, point), feature_map.mixture
    lowest, target = mixing.value(point), mixing.newton_target(point)
    for length in _STEP_LENGTHS:
        trial = mixing.solved_under(mixture.lerp(target, length), point)
        if mixing.value(trial) <= lowest * (1 + 1e-6):
            return mixing.steps, trial
    point = mixing.solved_under(mixture, point)
    return mixing.steps, point


@dataclass
class _Mixing:
    """The working set of one problem, under changing weights of the kernels' blocks."""

    feature_map: KernelMap
    parts: list[Tensor]
    operator: KernelOperator
    steps: Steps

    def solved_under(self, mixture: Tensor, point: Point) -> Point:
        """Switch to a mixture, and solve the working set from the point's coefficients."""
        operator, method = self.operator, self.steps.method
        if mixture is not self.feature_map.mixture:
            curvature = self.steps.weights * point.sigma * (self.steps.z(point) > 0)
            self.feature_map.mixture = mixture
            operator.block = self.feature_map.mixed(self.parts)[None]
            method = type(method)(operator, method.planned_steps)
            self.steps = self.steps._replace(method=method)
            coefficients, _, bias = operator.split(point.model)
            model = operator.with_values(coefficients, bias)
            if method.is_newton:  # At its large σ, the switch would scatter the active set.
                z = self.steps.z(point._replace(shortfalls=1 - operator.margins(model)))
                method.factorise(curvature, point.sigma)
                model = model + method.direction(operator.descent(model, curvature * z))
            point = point._replace(model=model, shortfalls=1 - operator.margins(model))
        count = _SOLVE_STEPS if method.is_newton else method.planned_steps // 2 + 1
        for step in range(min(count, _SOLVE_STEPS)):
            point, solved = self.steps.with_rows_fixed(point, factorise=not step)
            if method.is_newton and solved:
                break
        return point

    def value(self, point: Point) -> float:
        losses = self.steps.weights * point.sigma * self.steps.z(point).clamp_min(0).square()
        return float(self.operator.inner(point.model, point.model) + losses.sum()) / 2

    def newton_target(self, point: Point) -> Tensor:
        """Return the weights that minimise J's quadratic model."""
        operator, method = self.operator, self.steps.method
        curvature = self.steps.weights * point.sigma * (self.steps.z(point) > 0)
        method.factorise(curvature, point.sigma)
        coefficients, responses, norms = operator.split(point.model)[0], [], []
        for part in self.parts:
            values = operator.values(coefficients, part[None])
            norms.append((coefficients * values).sum())
            responses.append(_response(method, curvature, operator.constraints.margins(values.mT)))

        def entry(left: tuple[Tensor, Tensor], right: tuple[Tensor, Tensor]) -> Tensor:
            return operator.inner(left[0], right[0]).sum() + (curvature * left[1] * right[1]).sum()

        entries = [entry(left, right) for left in responses for right in responses]
        hessian, gradient = torch.stack(entries).view(len(norms), -1), -torch.stack(norms) / 2
        hessian, gradient = (hessian + hessian.T).double() / 2, gradient.double()
        lowest = torch.linalg.eigvalsh(hessian)[0].clamp_max(0)
        hessian.diagonal().add_(1e-6 * gradient.abs().max() - 2 * lowest + 1e-300)
        return minimise_on_simplex(hessian, gradient, self.feature_map.mixture)


def _response(method: Method, curvature: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """Return how the best model answers a shift of the margins, and what it leaves of the shift."""
    operator = method.operator
    change, _ = conjugate_gradient(
        lambda model: -operator.descent(model, -curvature * operator.margins(model)),
        method.divide,
        operator.adjoint(curvature * shifts),
        inner=lambda left, right: operator.full_inner(left, right)[..., None],
        max_steps=method.moves**2,
    )
    return change, shifts - operator.margins(change)
