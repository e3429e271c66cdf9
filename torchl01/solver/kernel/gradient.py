"""Conjugate gradient in the kernel's function space, at one matrix product a step."""

import math

import torch
from torch import Tensor

from torchl01.solver.conjugate import Conjugator
from torchl01.solver.kernel.block import KernelOperator
from torchl01.solver.problem import Direction, Subproblem


class KernelGradientSystem:
    """A function is held as [coefficients, values on the rows, intercept], about the mean φ(x)."""

    newton = pivots = False

    def __init__(self, task: Subproblem, operator: KernelOperator) -> None:
        self.operator, self.block = operator, operator.block
        self.conjugator = Conjugator(task, self.block.spectrum)
        self.norm = math.sqrt(task.problem.squared_norm(task.model)) or 1e-30

    def residual(self, model: Tensor, multipliers: Tensor) -> float:
        pull = self.operator.adjoint(multipliers)
        bias = -pull[:, -1:]
        gradient = model - pull - bias / len(self.block.rows)
        coefficients, values = gradient[:, self.block.rows], self.block.scores(gradient).T
        self.gradient = torch.cat([coefficients, values, bias], 1)
        self.dual = torch.cat([values, torch.zeros_like(values), bias], 1)
        return math.sqrt((self.gradient * self.dual).sum().abs()) / self.norm

    def direction(self, model: Tensor, z: Tensor) -> Direction:
        rows = self.block.rows
        coefficients, values, bias = self.conjugator(self.gradient, self.dual).split(len(rows), 1)
        change = torch.zeros_like(model)
        change[:, rows] = coefficients
        change[:, -1] = bias[:, 0] - values.mean(1)
        margins = self.operator.constraints.margins(values.T[self.operator.places] + change[:, -1])
        slope, curvature = (model[:, rows] * values).sum(), (coefficients * values).sum()
        return Direction(change, margins, slope, curvature.clamp_min(0))
