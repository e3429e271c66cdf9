"""Fit the guide: choose C, the noise model and a blend on held-out rows, then fit on all."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01 import limits
from torchl01.guide.calibration import Calibration, calibrate
from torchl01.guide.evidence import likeliest_cost
from torchl01.guide.final import Blend, all_rows, fit_blend, mixed, with_discriminant
from torchl01.guide.holdout import Holdout, Sample, hold_out
from torchl01.guide.models import count_noise, fit_softmax
from torchl01.guide.skew import foreign_shares
from torchl01.guide.view import View
from torchl01.solver.inputs import TrainingSet

_RATIO = 2.5
"""Between neighbouring values of C."""
_MOST_COSTS, _MOST_HELD_OUT = 16, 10_000
_LEAST_GAIN = 1e-3
"""In mean log-likelihood: less does not show in accuracy."""
USUAL_STRETCH = 1.5
"""At a fitting C, calibration multiplies a softmax's scores by less."""
_MOST_STEPS = 30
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
    landmarks_a_column: int = 3
    """For a kernel's Nyström features. Under 1, they would be poorer than the linear ones."""
    every_row: bool = False
    """Whether to hold out every row in turn, however many there are."""

    def enough(self, classes: int) -> int:
        if self.every_row:
            return limits.MOST_ROWS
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
    stretch: float
    """The factor by which the softmax's scores had to grow to be calibrated."""
    holds_out_every_row: bool
    foreign: Tensor
    """What `foreign_shares` gives."""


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

    @property
    def stretch(self) -> float:
        return self.calibration.scales.item()


class _Search:
    """Softmax fits on the folds, each started from a neighbour."""

    def __init__(self, holdout: Holdout, plan: Plan) -> None:
        self.holdout, self.plan, self.folds = holdout, plan, holdout.folds
        self.prior = self.folds.prior_model()

    def _fit(
        self, C: float, noise: Tensor | None, last: _Candidate | None, steps: int
    ) -> _Candidate:
        start = self.prior + (last.models if last else 0)
        found = fit_softmax(self.folds, C, noise, start, steps)[0] - self.prior
        scored = self.holdout.scored(found)
        spread = float(scored.ranks.sum(scored.scores.square().sum())) ** 0.5
        # Calibrated scores are about as large at any C.
        scale = last.size / spread if last and noise is not None and last.size * spread else 1.0
        calibration = calibrate(scored, noise is not None, [scale])
        return _Candidate(C, noise, found, calibration, spread * calibration.scales.item())

    def noisy(self, C: float, last: _Candidate) -> _Candidate:
        noise = count_noise(self.folds, self.prior + last.calibration.scales.item() * last.models)
        return self._fit(C, noise, last, _MOST_STEPS)

    def plain(self, last: _Candidate) -> _Candidate:
        return self._fit(last.C, None, last, _PLAIN_STEPS)

    def beats(self, candidate: _Candidate, other: _Candidate) -> bool:
        """Whether its gain on the held-out rows matters, and is more than their sampling error."""
        gains = candidate.calibration.log_likelihoods - other.calibration.log_likelihoods
        return self.holdout.lead(gains) > _LEAST_GAIN

    def among(self, costs: Sequence[float]) -> tuple[list[_Candidate], _Candidate]:
        """A candidate for each C, and the best."""
        tried = [self._fit(costs[0], None, None, _OPENING_STEPS)]
        for C in costs:
            tried.append(self.noisy(C, tried[-1]))
        return tried[1:], max(tried[1:], key=lambda each: each.score)

    def _improves(self, new: _Candidate, old: _Candidate) -> bool:
        """A larger C must beat the sampling error, and a smaller one need only gain.

        On few rows the first test often fails by chance. Scores that need stretching are a steadier
        sign that C is too low, so with it any gain will do.
        """
        if new.C < old.C:
            return new.score > old.score + _LEAST_GAIN
        return (old.stretch > USUAL_STRETCH and new.score > old.score) or self.beats(new, old)

    def walk(self) -> tuple[list[_Candidate], _Candidate]:
        """Candidates from the likeliest C on, for as long as each improves; and the choice."""
        tried = self.among([likeliest_cost(self.folds) / _RATIO])[0]
        for ratio in _RATIO, 1 / _RATIO:
            while len(tried) < _MOST_COSTS:
                tried.append(self.noisy(tried[-1].C * ratio, tried[-1]))
                if not self._improves(tried[-1], tried[-2]):
                    break
            if len(tried) > 2:
                break
            tried.reverse()
        best = tried[-2]
        tried.sort(key=lambda each: each.C)
        # The blend averages variance away, so it does best with less shrinkage than a softmax.
        return tried, next((each for each in tried if each.C > best.C), best)


def fit_guide(view: View, data: TrainingSet, plan: Plan) -> Guide:
    holdout = hold_out(view, data, plan.folds, plan.enough(len(data.present)))
    search = _Search(holdout, plan)
    tried, chosen = search.among(plan.costs) if plan.costs else search.walk()

    # Overlapping classes look like noise, and taking them for it would move the boundaries.
    plain = search.plain(chosen)
    if not search.beats(chosen, plain):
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
        **vars(fit_blend(view, whole, chosen.C, noise, scales, start, _MOST_STEPS)),
        scores={each.C: each.score for each in tried},
        sample=holdout.sample,
        held_rows=holdout.rows,
        held_logits=(held.scores * scales[:, None, None]).sum(0),
        stretch=chosen.stretch,
        holds_out_every_row=plan.every_row,
        foreign=foreign_shares(holdout),
    )
