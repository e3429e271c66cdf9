"""A piece of small problems from start to end: the batched run, and each problem's certificate."""

import torch
from torch import Tensor

from torchl01.linalg.moments import working_dtype
from torchl01.solver.batch import finish
from torchl01.solver.batch.codes import by_rival_class, margins_of, spread
from torchl01.solver.batch.inputs import BatchInputs
from torchl01.solver.batch.result import Fits
from torchl01.solver.batch.run import BatchRun, Progress, Rounds
from torchl01.solver.batch.unit_scale import UnitScale
from torchl01.solver.settings import SolverSettings


def solve_small(
    inputs: BatchInputs, *, tol: float, max_iter: int, settings: SolverSettings
) -> Fits:
    """Run the batched ADMM, and certify the weights as they are rounded for the user."""
    scale = UnitScale(inputs)
    problems = scale.problems
    run = BatchRun(
        problems=problems,
        rounds=Rounds.usual(problems, settings),
        progress=Progress.at_the_start(problems),
        tol=tol,
        settings=settings,
    )
    for _ in range(max_iter):
        if run.done:
            break
        run.advance()
    iterate, review, best = run.progress.iterate, run.progress.review, run.progress.best

    # A solved fit is scaled up by the little that brings every kept row to the margin.
    solved = review.solved[:, None]
    factor = (1 + settings.spare_margin * tol) / (1 - review.gap[:, None])
    model = torch.where(solved, iterate.model * factor, best.model)
    multipliers = torch.where(solved, finish.multipliers_of(problems, iterate) * factor, 0)
    objective = torch.where(review.solved, review.objective, best.objective[:, 0])

    # The constant solution takes the place of any that is no better.
    weight, bias = scale.split(model)
    constant_bias, lost = scale.constant_bias()
    constant = ~(objective * (1 + 1e-9) < inputs.C * lost * scale.units[:, 0])
    constant |= finish.keeps_one_class(problems, iterate.kept) & review.solved
    weight = weight.masked_fill(constant[:, None, None], 0)
    bias = constant_bias.where(constant[:, None], bias)
    multipliers = multipliers.masked_fill(constant[:, None], 0)

    weight, bias = scale.export(weight, bias, working_dtype(inputs.x))
    residuals, objective, dropped = _check(scale, *scale.load(weight, bias), multipliers, tol)
    multipliers = multipliers / scale.units
    if inputs.classes == 2:
        weight, bias = weight[:, 0], bias[:, 0]
    else:
        multipliers = by_rival_class(multipliers, inputs.labels, inputs.classes)
    return Fits(
        weight=weight,
        bias=bias,
        multipliers=multipliers,
        objective=objective,
        certified=(residuals <= tol).all(1) & ~constant,
        constant=constant,
        residuals=residuals,
        dropped=dropped,
        n_iter=run.progress.iterations,
    )


def _check(
    scale: UnitScale, weight: Tensor, bias: Tensor, multipliers: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each problem's `Residuals`, objective and dropped rows, as `certificate.py` does."""
    problems, inputs = scale.problems, scale.inputs
    shortfalls = problems.targets - margins_of(scale.scores(weight, bias), scale.codes)
    squared_norm = scale.squared_norm(weight)
    penalty = squared_norm / 2
    if problems.ridge is not None:
        row_ridges = (problems.ridge / problems.weights).where(problems.weights > 0, 0)
        supplied = multipliers * problems.by_constraint(row_ridges)
        shortfalls = shortfalls - supplied
        penalty = penalty + (supplied * multipliers).sum(1) / 2
    worst = problems.by_row(shortfalls).amax(1)
    dropped = worst > tol

    coefficients = spread(multipliers, scale.codes)
    error = scale.squared_norm(weight - scale.combination(coefficients))
    on_support = (shortfalls.abs() * (multipliers > 0)).amax(1)
    ruled_out = multipliers * problems.by_constraint(dropped)

    def share(part: Tensor, whole: Tensor) -> Tensor:
        return part / whole.where(whole > 0, 1)

    residuals = [
        share(error, squared_norm).sqrt(),
        share(coefficients.sum(1).norm(dim=1), multipliers.sum(1)),
        torch.maximum(on_support, worst.masked_fill(dropped, 0).amax(1)),
        share(ruled_out.norm(dim=1), multipliers.norm(dim=1)),
    ]
    objective = penalty / scale.units[:, 0] + inputs.C * (inputs.weights * dropped).sum(1)
    return torch.stack(residuals, 1), objective, dropped
