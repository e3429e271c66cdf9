"""The start: a few steps with no multipliers and a band that holds every row, a squared hinge."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchl01.linalg.products import scatter_sum
from torchl01.solver.methods.base import Rules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.phases.base import Phase, sigma_for
from torchl01.solver.phases.path import RIVALS, Path, grow_sample, rounds_for
from torchl01.solver.problem import Problem
from torchl01.solver.sampling import opening_quota, quota_of, sample
from torchl01.solver.scan import Scan
from torchl01.solver.state import State

_COLD_BAND, _BAND_A_RIVAL = 2.5, 1.67
"""At w = 0 a row's shortfall has the norm √rivals, and the band must hold it with room to move."""
_WARM_SHARE, _LEAST_WARM_BAND, _WARM_GROWTH, _WARM_STEPS = 0.45, 1.75, 1.8, 2
_TRIAL_ROWS = 4000
_LEAST_HITS, _LEAST_CLASS_HITS, _CHANCE_HITS = 0.99, 0.8, 2
"""An old model must match the nearest class mean so well, in all and in each class."""


@dataclass
class Start(Phase):
    name = "start"
    then: Phase = field(default_factory=Path)
    steps_left: int = 3

    def rules(self, problem: Problem, state: State) -> Rules:
        return self.then.rules(problem, state)

    def advance(self, problem: Problem, state: State, found: Scan, descent: Descent) -> Phase:
        grow_sample(problem, state, found)
        self.steps_left -= 1
        return self if self.steps_left > 0 else self.then


def begin(problem: Problem, max_iter: int, model: Tensor | None = None) -> tuple[State, Phase]:
    """For a fit that minimises the objective: from `model` if that serves, or from scratch."""
    rivals = min(problem.classes - 1, RIVALS)
    band = max(_COLD_BAND, _BAND_A_RIVAL * math.sqrt(rivals))
    narrower = max(_WARM_SHARE * band, _LEAST_WARM_BAND)
    if model is not None and (model := _adapted(problem, model, narrower)) is not None:
        band, rivals, phase = narrower, 1, Start(Path(_WARM_GROWTH), _WARM_STEPS)
    else:
        model, phase = cold_model(problem), Start(Path(rounds=rounds_for(problem, max_iter)))
    keys, quota = problem.labels.new_zeros(0), opening_quota(problem, rivals)
    return State(model, sigma_for(band, problem.C), keys, keys.double(), quota=quota), phase


def cold_model(problem: Problem) -> Tensor:
    """At w = 0 a row's rivals all tie, so with more than it may bring they must first be ranked."""
    return _nearest_mean(problem) if problem.classes > RIVALS + 1 else problem.zero_model()


def _nearest_mean(problem: Problem) -> Tensor:
    model = problem.features.class_means(problem.labels, problem.class_sizes)
    norms = torch.stack([problem.features.inner(row, row) for row in model.split(1)])
    model[:, -1] = -norms / 2
    model = model[1:] - model[:1] if problem.margin.width == 1 else model - model.mean(0)
    return model / (2 * norms.mean() + 1e-3)


def _adapted(problem: Problem, model: Tensor, band: float) -> Tensor | None:
    """`model` at its best scale for this band, if it beats the nearest class mean in every class.

    From a model that the features have left behind, a narrow band would give up good rows for good.
    """
    if not 0 < (squared_norm := problem.squared_norm(model)) < 1e30:
        return None
    rows, weights = sample(problem, quota_of(problem, _TRIAL_ROWS))
    labels, ranks = problem.labels[rows], problem.ranks

    def shortfalls(model: Tensor) -> Tensor:
        return problem.margin.shortfall(problem.features.scores(model, rows), labels).double()

    def hits(shortfall: Tensor) -> Tensor:
        return ranks.sum(scatter_sum(labels, (shortfall.amax(1) < 1).long(), problem.classes))

    shortfall = shortfalls(model)
    old, plain = hits(shortfall), hits(shortfalls(_nearest_mean(problem)))
    behind = old < _LEAST_CLASS_HITS * plain - _CHANCE_HITS
    if old.sum() < _LEAST_HITS * plain.sum() or behind.any():
        return None

    def envelope(scale: float) -> float:
        costs = (1 - scale * (1 - shortfall)).clamp_min(0).square().sum(1) / band**2
        total = float(ranks.sum(weights @ costs.clamp_max(1)))
        return scale**2 * squared_norm / 2 + problem.C * total

    return model * min((2 ** (step / 2) for step in range(-10, 5)), key=envelope)
