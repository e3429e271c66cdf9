"""Where a fit begins: from scratch, or from an earlier model that still serves."""

import math

import torch
from torch import Tensor

from torchl01.solver import schedule
from torchl01.solver.problem import Problem
from torchl01.solver.state import State
from torchl01.solver.working_set import RIVALS, sample

_GROWTH, _WARM_GROWTH = 1.3, 1.8
_SMALL_WORK = 2e5


def begin(problem: Problem, model: Tensor | None = None) -> State:
    """The state before the first iteration. A cold band holds every row at w = 0."""
    keys, rivals = problem.labels.new_zeros(0), min(problem.classes - 1, RIVALS)
    band = max(2.5, 1.67 * math.sqrt(rivals))
    if model is not None and _still_serves(problem, model):
        band, rivals = max(0.45 * band, 1.5), 1
        state = State(model, 2 * problem.C / band**2, _WARM_GROWTH, keys, keys.double())
        state.phase_steps = 1
    else:
        model = _nearest_mean(problem) if problem.classes > RIVALS + 1 else problem.zero_model()
        state = State(model, 2 * problem.C / band**2, _GROWTH, keys, keys.double())
        cheap = problem.margin.width == 1 and problem.features.kernel is None
        state.rounds = (
            len(schedule.ROUNDS) if problem.work <= _SMALL_WORK * (10 if cheap else 1) else 0
        )
    rows = problem.features.capacity(problem.margin.width, 0) // rivals
    if rows < problem.total_rows:
        schedule.set_quota(problem, state, max(rows // problem.classes, 20))
    return state


def _nearest_mean(problem: Problem) -> Tensor:
    """The nearest-class-mean rule. It ranks each row's rivals, which all tie at w = 0."""
    model = problem.features.class_means(problem.labels, problem.class_sizes)
    norms = torch.stack([problem.features.inner(row, row) for row in model.split(1)])
    model[:, -1] = -norms / 2
    model = model[1:] - model[:1] if problem.margin.width == 1 else model - model.mean(0)
    return model / (2 * norms.mean() + 1e-3)


def _still_serves(problem: Problem, model: Tensor) -> bool:
    """Whether `model` beats the nearest class mean, and loses no class to it.

    From a model that the features have left behind, a narrow band would give up good rows for good.
    """
    rows, _ = sample(problem, max(4000 // problem.classes, 20))
    assert rows is not None
    labels = problem.labels[rows]

    def hits(model: Tensor) -> Tensor:
        right = problem.margin.shortfall(problem.features.scores(model, rows), labels).amax(1) < 1
        return problem.ranks.sum(torch.bincount(labels[right], minlength=problem.classes))

    old, plain = hits(model), hits(_nearest_mean(problem))
    return bool(old.sum() >= 0.99 * plain.sum() and ((old >= 0.5 * plain) | (plain < 3)).all())
