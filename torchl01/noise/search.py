"""Choosing the softmax's C on held-out rows, with and without allowing for wrong labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchl01.noise.calibration import Calibration, HeldOutScores, calibrate
from torchl01.noise.holdout import Holdout
from torchl01.noise.softmax import count_noise, fit_softmax

_FIRST_COST = 1.6
"""At unit scale, a step below the least C that deep features ask for."""
_COST_RATIO = 2.5
"""Between neighbouring values of C. Accuracy changes little within such a step."""
_MIN_GAIN = 1e-3
"""In mean log-likelihood: less does not show in accuracy."""
USUAL_LOGIT_SCALE = 1.5
"""At a fitting C, calibration multiplies a softmax's scores by less."""
MAX_STEPS = 30
"""Of a fit, which starts near its solution and seldom needs ten; and of the walk over C."""


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """The folds' softmax models at one C, and how they did on the held-out rows."""

    C: float
    noise: Tensor | None
    models: Tensor
    """(folds, classes, columns + 1), less the prior."""
    held: HeldOutScores
    calibration: Calibration
    calibrated_norm: float
    """The norm of the held-out rows' calibrated scores."""

    @property
    def score(self) -> float:
        """The held-out mean log-likelihood."""
        return self.calibration.score

    @property
    def logit_scale(self) -> float:
        """The factor that calibrates the scores."""
        return self.calibration.scales.item()

    @property
    def calibrated_C(self) -> float:
        """About the C at which the scores would need no more than the usual `logit_scale`."""
        return float(f"{self.C * max(self.logit_scale / USUAL_LOGIT_SCALE, 1):.3g}")


class Trials(NamedTuple):
    """All candidates of one kind."""

    tried: list[Candidate]
    best: Candidate


def search_softmax(holdout: Holdout, Cs: Sequence[float] | None) -> tuple[Trials, Trials]:
    """Try the given values of C, or walk from a low one. Return the plain and the noisy trials.

    The plain softmax goes first. At too low a C, a noise matrix would take up the misfit, and then
    a higher C would seem to gain nothing.
    """
    search = _Search(holdout)
    if Cs:
        plain = search.among(Cs, noisy=False, last=None)
        return plain, search.among(Cs, noisy=True, last=plain.best)
    first = search.fit(_FIRST_COST, noisy=False, last=None)
    plain = search.walk(first, ratios=(_COST_RATIO, 1 / _COST_RATIO))
    # Wrong labels only ever lower the plain softmax's C, and faint scores cannot single them out.
    first = search.fit(
        max(plain.best.calibrated_C, _FIRST_COST / _COST_RATIO), noisy=True, last=plain.best
    )
    return plain, search.walk(first, ratios=(_COST_RATIO,))


class _Search:
    """Softmax fits on the folds at several values of C, each started from the last."""

    def __init__(self, holdout: Holdout) -> None:
        self.holdout, self.prior = holdout, holdout.folds.prior_model()

    def among(self, Cs: Sequence[float], *, noisy: bool, last: Candidate | None) -> Trials:
        """Fit at each C."""
        tried = []
        for C in Cs:
            last = self.fit(C, noisy=noisy, last=last)
            tried.append(last)
        return Trials(tried, max(tried, key=lambda each: each.score))

    def walk(self, start: Candidate, ratios: Sequence[float]) -> Trials:
        """Multiply C by the first of the ratios that gains, for as long as it does."""
        tried, best = [start], start
        for ratio in ratios:
            while len(tried) < MAX_STEPS:
                C = float(f"{best.C * ratio:.3g}")
                tried.append(self.fit(C, noisy=best.noise is not None, last=best))
                if not self.improves(tried[-1], best):
                    break
                best = tried[-1]
            if best is not start:
                break
        return Trials(sorted(tried, key=lambda each: each.C), best)

    def improves(self, new: Candidate, old: Candidate) -> bool:
        """Whether the walk goes on: up if the gain exceeds its standard error, down if it matters.

        On few rows the first test often fails by chance. Scores that need scaling up are a steadier
        sign that C is too low, so with it a gain need only matter.
        """
        if new.C < old.C:
            return new.score > old.score + _MIN_GAIN
        # If a step hardly lowers that scale, the rows are memorised already.
        sharpens = new.logit_scale < 0.9 * old.logit_scale
        too_low = (
            old.logit_scale > USUAL_LOGIT_SCALE and sharpens and new.score > old.score + _MIN_GAIN
        )
        gains = new.calibration.log_likelihoods - old.calibration.log_likelihoods
        return too_low or self.holdout.sure_gain(gains, errors=1) > _MIN_GAIN

    def fit(self, C: float, *, noisy: bool, last: Candidate | None) -> Candidate:
        """Fit from the `last` candidate; if `noisy`, through the noise that its errors suggest."""
        folds, start, noise = self.holdout.folds, self.prior, None
        if last is not None:
            start = self.prior + last.models
            noise = (
                count_noise(folds, self.prior + last.logit_scale * last.models) if noisy else None
            )
        models = fit_softmax(folds, C=C, noise=noise, start=start, max_steps=MAX_STEPS) - self.prior
        held = self.holdout.scored(models)
        norm = float(held.ranks.sum(held.scores.square().sum())) ** 0.5
        first_scale = 1.0
        if last is not None and last.calibrated_norm and norm:
            first_scale = last.calibrated_norm / norm  # It is about the same at any C.
        calibration = calibrate(held, noisy=noisy, start=[first_scale])
        return Candidate(
            C=C,
            noise=noise,
            models=models,
            held=held,
            calibration=calibration,
            calibrated_norm=norm * calibration.scales.item(),
        )
