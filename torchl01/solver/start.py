"""Where a fit begins: from scratch, or from an earlier model that still serves."""

import math

import torch
from torch import Tensor

from torchl01.solver import schedule
from torchl01.solver.problem import Problem
from torchl01.solver.state import PATH, State
from torchl01.solver.working_set import RIVALS, sample, tightest

_GROWTH, _WARM_GROWTH = 1.3, 1.8
_SMALL_WORK = 2e5
_KEPT_GROWTH = 2.3
_TALL = 10
"""With this many working sets' worth of rows, a scan of them all costs more than a step."""


def begin(problem: Problem, model: Tensor | None = None) -> State:
    """The state before the first iteration. A cold band holds every row at w = 0."""
    keys, rivals = problem.labels.new_zeros(0), min(problem.classes - 1, RIVALS)
    band = max(2.5, 1.67 * math.sqrt(rivals))
    narrower = max(0.45 * band, 1.75)
    if model is not None and (model := _adapted(problem, model, narrower)) is not None:
        band, rivals = narrower, 1
        state = State(model, 2 * problem.C / band**2, _WARM_GROWTH, keys, keys.double())
        state.phase_steps = 1
    else:
        model = _nearest_mean(problem) if problem.classes > RIVALS + 1 else problem.zero_model()
        state = State(model, 2 * problem.C / band**2, _GROWTH, keys, keys.double())
        if problem.margin.width == 1 and problem.features.kernel is None:
            state.rounds = len(schedule.ROUNDS) if problem.work <= 10 * _SMALL_WORK else 0
        elif problem.work <= _SMALL_WORK:
            state.rounds = 2
    _sample_if_large(problem, state, rivals)
    return state


def begin_with_rows(problem: Problem, kept: Tensor, model: Tensor | None, leads: Tensor) -> State:
    """The state before a path that keeps just these rows, which `model` parts by these `leads`.

    The problem is then convex, and the path serves only to find its active set.
    """
    keys = problem.labels.new_zeros(0)
    sigma = schedule.opening_sigma(problem, kept, None)
    capacity = problem.features.capacity(problem.margin.width, 0)
    if model is None:
        model = _nearest_mean(problem) if problem.classes > RIVALS + 1 else problem.zero_model()
        state = State(model, sigma, _KEPT_GROWTH, keys, keys.double())
        _sample_if_large(problem, state, min(problem.classes - 1, RIVALS))
    elif problem.total_rows > _TALL * capacity:
        # The sample is for the boundaries that the model leaves more room than the others.
        spread = sample(problem, max(capacity // 4 // problem.classes, 20))[0]
        assert spread is not None
        screen = torch.cat([tightest(problem, -leads, kept), spread[kept[spread]]]).unique()
        sigma = schedule.opening_sigma(problem, kept, screen)
        state = State(model, sigma, _KEPT_GROWTH, keys, keys.double(), phase=PATH, screen=screen)
    else:
        state = State(model, sigma, _KEPT_GROWTH, keys, keys.double(), phase=PATH)
        _sample_if_large(problem, state, min(problem.classes - 1, 2))
    state.kept, state.best_kept, state.rows_given = kept, kept, True
    return state


def _sample_if_large(problem: Problem, state: State, rivals: int) -> None:
    rows = problem.features.capacity(problem.margin.width, 0) // rivals
    if rows < problem.total_rows:
        schedule.set_quota(problem, state, max(rows // problem.classes, 20))


def _nearest_mean(problem: Problem) -> Tensor:
    """The nearest-class-mean rule. It ranks each row's rivals, which all tie at w = 0."""
    model = problem.features.class_means(problem.labels, problem.class_sizes)
    norms = torch.stack([problem.features.inner(row, row) for row in model.split(1)])
    model[:, -1] = -norms / 2
    model = model[1:] - model[:1] if problem.margin.width == 1 else model - model.mean(0)
    return model / (2 * norms.mean() + 1e-3)


def _adapted(problem: Problem, model: Tensor, band: float) -> Tensor | None:
    """`model` at its best scale for this band, if it beats the nearest class mean in every class.

    From a model that the features have left behind, a narrow band would give up good rows for good.
    """
    rows, weights = sample(problem, max(4000 // problem.classes, 20))
    assert rows is not None and weights is not None
    labels, ranks = problem.labels[rows], problem.ranks

    def shortfalls(model: Tensor) -> Tensor:
        return problem.margin.shortfall(problem.features.scores(model, rows), labels).double()

    def hits(shortfall: Tensor) -> Tensor:
        return ranks.sum(torch.bincount(labels[shortfall.amax(1) < 1], minlength=problem.classes))

    shortfall = shortfalls(model)
    old, plain = hits(shortfall), hits(shortfalls(_nearest_mean(problem)))
    if old.sum() < 0.99 * plain.sum() or (old < 0.8 * plain - 2).any():
        return None

    def envelope(scale: float) -> float:
        costs = (1 - scale * (1 - shortfall)).clamp_min(0).square().sum(1) / band**2
        total = float(ranks.sum(weights @ costs.clamp_max(1)))
        return scale**2 * problem.squared_norm(model) / 2 + problem.C * total

    return model * min((2 ** (step / 2) for step in range(-10, 5)), key=envelope)
