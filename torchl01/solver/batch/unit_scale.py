"""A piece of a batch at unit scale, and the way back to the user's units."""

import torch
from torch import Tensor

from torchl01.linalg.moments import median_along
from torchl01.linalg.stored import dense
from torchl01.solver.batch.codes import class_axes, class_totals, make_codes
from torchl01.solver.batch.inputs import BatchInputs
from torchl01.solver.batch.problems import Problems
from torchl01.solver.batch.systems import FeatureSide, GramSide, System, step_costs
from torchl01.solver.problem import LARGEST_COST


def problems_at_unit_scale(
    inputs: BatchInputs, system: System, codes: Tensor, units: Tensor
) -> Problems:
    """Return the problems for rows whose inner products were divided by (problems, 1) `units`."""
    mean_weight = mean_weights(inputs)
    return Problems.of(
        system,
        codes=codes,
        labels=inputs.labels,
        weights=inputs.weights / mean_weight,
        C=(inputs.C[:, None] * units * mean_weight).clamp(1 / LARGEST_COST, LARGEST_COST),
        ridge=inputs.ridge[:, None] / (units * mean_weight) if inputs.has_ridge else None,
    )


def mean_weights(inputs: BatchInputs) -> Tensor:
    """(problems, 1): the mean weight of the rows that count, or 1 if none does."""
    total, count = inputs.weights.sum(1, keepdim=True), (inputs.weights > 0).sum(1, keepdim=True)
    return (total / count).where(count > 0, 1)


def _squared_norms(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=2).square()


class UnitScale:
    """Each problem's rows, centred on a typical one and scaled to about 1, in float64.

    A weight here is (problems, width, columns) and a bias (problems, width), as in `codes.py`.
    With a precomputed kernel a weight holds the rows' coefficients, and nothing is centred.
    """

    def __init__(self, inputs: BatchInputs) -> None:
        self.inputs = inputs
        self.codes = make_codes(inputs.labels, inputs.weights, inputs.classes)
        counted = inputs.weights > 0
        x = dense(inputs.x).expand(len(inputs), -1, -1).to(torch.float64, copy=True)
        # Medians, so that a far row sets neither the centre nor the scale.
        squares = x.diagonal(dim1=1, dim2=2) if inputs.precomputed else _squared_norms(x)
        typical = median_along(squares.where(counted, torch.nan), 1).indices[:, None]
        centre = x.gather(1, typical[..., None].expand(-1, -1, x.shape[2]))
        if inputs.precomputed:
            self.centre = torch.zeros_like(centre)
            squares = squares - 2 * centre[:, 0] + squares.gather(1, typical)
        else:
            self.centre = centre
            squares = _squared_norms(x.sub_(centre).mul_(counted[..., None]))
        spread = median_along(squares.where(counted & (squares > 0), torch.nan), 1).values / 2
        self.units = spread.where(spread > 0, 1)[:, None]
        """(problems, 1): the factor from the user's objective to that at unit scale."""
        self.divisor = (self.units if inputs.precomputed else self.units.sqrt())[..., None]
        self.rows = x.div_(self.divisor)

        columns = None if inputs.precomputed else x.shape[2]
        feature_cost, gram_cost = step_costs(x.shape[1], columns, inputs.classes)
        self.system: FeatureSide | GramSide
        if feature_cost <= gram_cost:
            self.system = FeatureSide.of(x, self.codes)
        else:
            self.system = GramSide.of(x if inputs.precomputed else x @ x.mT, self.codes)
        self.problems = problems_at_unit_scale(inputs, self.system, self.codes, self.units)

    def split(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """Return a model's weight and bias."""
        bias = model[:, -self.codes.shape[3] :]
        if isinstance(self.system, GramSide) and self.inputs.precomputed:
            return self.system.coefficients(model, self.codes), bias
        return self.system.weight(model, self.codes, self.rows), bias

    def scores(self, weight: Tensor, bias: Tensor) -> Tensor:
        """Return the (problems, rows, width) scores."""
        return torch.baddbmm(bias[..., None], weight, self.rows.mT).mT

    def combination(self, coefficients: Tensor) -> Tensor:
        """Return the weight Σ_i c_i·φ(x_i), for (problems, rows, width) coefficients."""
        return coefficients.mT if self.inputs.precomputed else coefficients.mT @ self.rows

    def squared_norm(self, weight: Tensor) -> Tensor:
        """Return each problem's ‖w‖²."""
        image = weight @ self.rows if self.inputs.precomputed else weight
        return (weight * image).sum((1, 2)).abs()

    def constant_bias(self) -> tuple[Tensor, Tensor]:
        """Return the bias that always names the heaviest class, and the other rows' weight."""
        inputs = self.inputs
        totals = class_totals(inputs.labels, inputs.weights, inputs.classes)
        most, heaviest = totals.max(1)
        axes = class_axes(inputs.classes, totals.device)
        return axes[heaviest] * (2 if inputs.classes == 2 else 1), totals.sum(1) - most

    def export(self, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return them in the user's units and dtype, with a row for each class if there are many.

        An absent class scores 1 below the mean, so that it never wins.
        """
        inputs = self.inputs
        if inputs.classes > 2:
            axes = class_axes(inputs.classes, weight.device)
            weight, bias = axes @ weight, bias @ axes.T
            present = class_totals(inputs.labels, inputs.weights, inputs.classes) > 0
            shares = present / present.sum(1, keepdim=True).clamp_min(1).double()
            weight = weight.where(present[..., None], shares[:, None] @ weight)
            bias = bias.where(present, (shares * bias).sum(1, keepdim=True) - 1)
        weight = (weight / self.divisor).to(dtype)
        # Rounding the weight moves the scores of features with an offset; the bias takes that up.
        return weight, (bias - (weight.double() @ self.centre.mT)[..., 0]).to(dtype)

    def load(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `export`."""
        weight, bias = weight.double(), bias.double()
        weight, bias = weight * self.divisor, bias + (weight @ self.centre.mT)[..., 0]
        if self.inputs.classes == 2:
            return weight, bias
        axes = class_axes(self.inputs.classes, weight.device)
        return axes.T @ weight, bias @ axes
