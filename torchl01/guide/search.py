"""Fit the guide: choose C, the noise model and a blend on held-out rows, then fit on all."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.calibration import Calibration, calibrate
from torchl01.guide.evidence import likeliest_cost
from torchl01.guide.final import Blend, all_rows, fit_blend, mixed, with_discriminant
from torchl01.guide.holdout import Holdout, Sample, hold_out
from torchl01.guide.models import count_noise, fit_softmax
from torchl01.guide.view import View
from torchl01.solver.inputs import TrainingSet

_RATIO = 2.5
"""Between neighbouring values of C."""
_MOST_COSTS, _MOST_HELD_OUT = 16, 10_000
_LEAST_GAIN = 1e-3
"""In mean log-likelihood: less does not show in accuracy."""
_PLAIN_STEPS = 8
"""A plain softmax that can match the noisy one is near it. Further steps would fit wrong labels."""
_OPENING_STEPS = 4
"""Enough to rank the classes, and too few to memorise."""


@dataclass(frozen=True)
class Plan:
    """How much work to spend."""

    costs: Sequence[float] | None = None
    """None walks from the likeliest C for as long as the score rises."""
    folds: int = 4
    held_out: int = 1000
    """The search reads `folds` times this many rows, and adds folds until it holds them out."""
    held_a_class: int = 10
    """If that makes more."""
    max_iter: int = 30

    def enough(self, classes: int) -> int:
        return max(self.held_out, min(self.held_a_class * classes, _MOST_HELD_OUT))


@dataclass(frozen=True)
class Guide(Blend):
    """With what its search saw."""

    scores: dict[float, float]
    """The held-out mean log-likelihood of each C that was tried."""
    sample: Sample
    """The rows that the search read."""
    held_rows: Tensor
    """The places among those of the ones that it held out."""
    held_logits: Tensor
    """(classes, held-out rows), from the folds' models, less the log prior."""


@dataclass(frozen=True)
class _Candidate:
    C: float
    noise: Tensor | None
    models: Tensor
    """One for each fold, less the prior."""
    calibration: Calibration
    size: float
    """The norm of the held-out rows' calibrated scores."""

    @property
    def score(self) -> float:
        return self.calibration.score


class _Search:
    """Softmax fits on the folds, each started from a neighbour."""

    def __init__(self, holdout: Holdout, plan: Plan) -> None:
        self.holdout, self.plan, self.folds = holdout, plan, holdout.folds
        self.prior = self.folds.prior_model()

    def _fit(
        self, C: float, noise: Tensor | None, last: _Candidate | None, steps: int
    ) -> _Candidate:
        start, limit = self.prior + (last.models if last else 0), min(steps, self.plan.max_iter)
        found = fit_softmax(self.folds, C, noise, start, limit)[0] - self.prior
        scored = self.holdout.scored(found)
        spread = float(scored.ranks.sum(scored.scores.square().sum())) ** 0.5
        # Calibrated scores are about as large at any C.
        scale = last.size / spread if last and noise is not None and last.size * spread else 1.0
        calibration = calibrate(scored, noise is not None, [scale])
        return _Candidate(C, noise, found, calibration, spread * calibration.scales.item())

    def noisy(self, C: float, last: _Candidate) -> _Candidate:
        noise = count_noise(self.folds, self.prior + last.calibration.scales.item() * last.models)
        return self._fit(C, noise, last, self.plan.max_iter)

    def plain(self, last: _Candidate) -> _Candidate:
        return self._fit(last.C, None, last, _PLAIN_STEPS)

    def walk(self) -> list[_Candidate]:
        """Candidates in ascending order of C, with the best inside the range if it may be."""
        costs = self.plan.costs or [likeliest_cost(self.folds) / _RATIO]
        tried = [self._fit(costs[0], None, None, _OPENING_STEPS)]
        for C in costs:
            tried.append(self.noisy(C, tried[-1]))
        del tried[0]
        if self.plan.costs:
            return tried
        for ratio in _RATIO, 1 / _RATIO:
            while len(tried) < _MOST_COSTS:
                tried.append(self.noisy(tried[-1].C * ratio, tried[-1]))
                if not tried[-1].score > tried[-2].score + _LEAST_GAIN:
                    break
            if len(tried) > 2:
                break
            tried.reverse()
        return sorted(tried, key=lambda each: each.C)


def fit_guide(view: View, data: TrainingSet, plan: Plan) -> Guide:
    holdout = hold_out(view, data, plan.folds, plan.enough(len(data.present)))
    search = _Search(holdout, plan)
    tried = search.walk()
    place = max(range(len(tried)), key=lambda place: tried[place].score)
    # The blend averages variance away, so it does best with less shrinkage than a softmax alone.
    chosen = tried[place if plan.costs else min(place + 1, len(tried) - 1)]

    # Overlapping classes look like noise, and taking them for it would move the boundaries.
    plain = search.plain(chosen)
    gains = chosen.calibration.log_likelihoods - plain.calibration.log_likelihoods
    if not holdout.lead(gains) > _LEAST_GAIN:
        chosen = plain
    noisy = chosen is not plain

    pairs = with_discriminant(holdout.folds, chosen.C, chosen.noise, chosen.models)
    held = holdout.scored(pairs)
    blended = calibrate(held, noisy, chosen.calibration.scales * [0.7, 0.1])
    scales = torch.from_numpy(blended.scales).to(pairs, non_blocking=True)

    whole = all_rows(view, data)
    whole.class_means = holdout.folds.class_means.mean(0, keepdim=True)  # Spares a sweep.
    noise = count_noise(whole, mixed(whole, pairs, scales)[None]) if noisy else None
    start = chosen.models.mean(0) + whole.prior_model()
    return Guide(
        **vars(fit_blend(view, whole, chosen.C, noise, scales, start, plan.max_iter)),
        scores={each.C: each.score for each in tried},
        sample=holdout.sample,
        held_rows=holdout.rows,
        held_logits=(held.scores * scales[:, None, None]).sum(0),
    )
