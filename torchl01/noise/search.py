"""Fit the label model: choose C, the noise matrix and a blend on held-out rows, then fit on all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.training_set import TrainingSet
from torchl01.noise.calibration import Calibration, calibrate
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.discriminant import fit_discriminant
from torchl01.noise.holdout import Holdout, hold_out
from torchl01.noise.initial_cost import estimate_cost
from torchl01.noise.label_model import LabelModel
from torchl01.noise.settings import NoiseSettings, SearchPlan, SearchSettings
from torchl01.noise.skew import foreign_shares
from torchl01.noise.softmax import count_noise, fit_softmax
from torchl01.noise.weighted_rows import Folds, sample_rows


def fit_label_model(
    clipped: ClippedRows, data: TrainingSet, plan: SearchPlan, settings: NoiseSettings
) -> LabelModel:
    """Search on a sample of the rows, and fit the choice on all of them."""
    # Only a fold can take a whole group out of its own rows' scores, so then every row needs one.
    every_row = data.groups is not None
    wanted = min(plan.held_out_per_class * len(data.present), plan.max_held_out_rows)
    wanted = limits.MAX_ROWS if every_row else max(plan.held_out_rows, wanted)
    holdout = hold_out(clipped, data, plan.folds, wanted)

    search = CostSearch(holdout, settings)
    tried, chosen = search.among(plan.costs) if plan.costs else search.walk()

    # Overlapping classes look like noise, and taking them for it would move the boundaries.
    plain = search.without_noise(chosen)
    noisy = search.beats(chosen, plain)
    if not noisy:
        chosen = plain

    pairs = _with_discriminants(holdout.folds, chosen.C, chosen.noise, chosen.models, settings)
    held = holdout.scored(pairs)
    first_scales = chosen.calibration.scales * settings.search.first_blend
    blend = calibrate(held, noisy=noisy, start=first_scales, settings=settings.calibration)
    # With far more columns than rows a discriminant can be wild, and then the softmax stands alone.
    spoilt = blend.score < chosen.score - settings.search.max_blend_loss
    shares = np.array([chosen.stretch, 0.0]) if spoilt else blend.scales
    scales = torch.from_numpy(shares).to(pairs, non_blocking=True)

    rows = _final_rows(clipped, data, settings.search)
    rows.class_means = holdout.folds.class_means.mean(0, keepdim=True)  # Spares a pass.
    noise = count_noise(rows, _blended(rows, pairs, scales)[None]) if noisy else None
    final, _ = fit_softmax(
        rows,
        C=chosen.C,
        noise=noise,
        start=chosen.models.mean(0) + rows.prior_model(),
        max_steps=settings.search.max_steps,
        settings=settings.softmax,
    )
    final_pair = _with_discriminants(rows, chosen.C, noise, final - rows.prior_model(), settings)
    coefficients = _blended(rows, final_pair, scales)
    return LabelModel(
        clipped=clipped,
        coefficients=data.ranks.from_first(coefficients - coefficients.mean(0)),
        log_prior=rows.log_prior[0],
        C=chosen.C,
        noise=noise,
        scores={each.C: each.score for each in tried},
        sample=holdout.sample,
        held_rows=holdout.rows,
        held_logits=(held.scores * scales[:, None, None]).sum(0),
        stretch=chosen.stretch,
        holds_out_every_row=every_row,
        foreign_shares=foreign_shares(holdout, settings.skew),
        settings=settings,
    )


def _final_rows(clipped: ClippedRows, data: TrainingSet, settings: SearchSettings) -> Folds:
    """Return all rows as one fold, or a sample if there are far more than the weights need."""
    parameters = (len(data.present) - 1) * clipped.size
    count = max(settings.min_final_rows, settings.final_rows_per_weight * parameters)
    return sample_rows(clipped, data, count).as_folds()


def _with_discriminants(
    folds: Folds, C: float, noise: Tensor | None, models: Tensor, settings: NoiseSettings
) -> Tensor:
    """Pair softmax models, less the prior, with their discriminants: (folds, 2, classes, ...)."""
    discriminants = fit_discriminant(
        folds, C=C, noise=noise, model=models + folds.prior_model(), settings=settings.softmax
    )
    return torch.stack([models, discriminants], 1)


def _blended(rows: Folds, pairs: Tensor, scales: Tensor) -> Tensor:
    """Average the folds' pairs, and add them up by their scales and with the rows' prior."""
    return (pairs.mean(0) * scales[:, None, None]).sum(0) + rows.prior_model()[0]


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """The folds' softmax models at one C, and how they did on the held-out rows."""

    C: float
    noise: Tensor | None
    models: Tensor
    """(folds, classes, columns + 1), less the prior."""
    calibration: Calibration
    calibrated_norm: float
    """The norm of the held-out rows' calibrated scores."""

    @property
    def score(self) -> float:
        """The held-out mean log-likelihood."""
        return self.calibration.score

    @property
    def stretch(self) -> float:
        """The factor that calibrates the scores."""
        return self.calibration.scales.item()


class CostSearch:
    """Softmax fits on the folds at several values of C, each started from the last."""

    def __init__(self, holdout: Holdout, settings: NoiseSettings) -> None:
        self.holdout, self.settings = holdout, settings
        self.prior = holdout.folds.prior_model()

    def among(self, costs: Sequence[float]) -> tuple[list[Candidate], Candidate]:
        """Return a candidate for each C, and the best."""
        last = self._fit(costs[0], noise=None, last=None, steps=self.settings.search.opening_steps)
        tried = []
        for C in costs:
            last = self._with_noise(C, last)
            tried.append(last)
        return tried, max(tried, key=lambda each: each.score)

    def walk(self) -> tuple[list[Candidate], Candidate]:
        """Step C up, or else down, for as long as that gains. Return all steps and the choice."""
        settings = self.settings.search
        tried, start = self.among([estimate_cost(self.holdout.folds) / settings.cost_ratio])
        best = start
        for ratio in settings.cost_ratio, 1 / settings.cost_ratio:
            while len(tried) < settings.max_costs:
                candidate = self._with_noise(best.C * ratio, best)
                tried.append(candidate)
                if not self.improves(candidate, best):
                    break
                best = candidate
            if best is not start:
                break
        tried.sort(key=lambda each: each.C)
        # The choice is one step above the best. The blend averages variance away, so it does best
        # with less shrinkage than a softmax alone.
        return tried, next((each for each in tried if each.C > best.C), best)

    def without_noise(self, last: Candidate) -> Candidate:
        """Fit plain logistic regression at a candidate's C."""
        return self._fit(last.C, noise=None, last=last, steps=self.settings.search.plain_steps)

    def beats(self, candidate: Candidate, other: Candidate) -> bool:
        """Whether its gain on the held-out rows matters, and is more than their sampling error."""
        gains = candidate.calibration.log_likelihoods - other.calibration.log_likelihoods
        return self.holdout.sure_gain(gains) > self.settings.search.min_gain

    def improves(self, new: Candidate, old: Candidate) -> bool:
        """Whether the walk goes on: up if the gain exceeds its standard error, down if it matters.

        On few rows the first test often fails by chance. Scores that need stretching are a steadier
        sign that C is too low, so with it any gain will do.
        """
        settings = self.settings.search
        if new.C < old.C:
            return new.score > old.score + settings.min_gain
        sharpens = new.stretch < settings.min_sharpening * old.stretch
        too_low = old.stretch > settings.usual_stretch and sharpens and new.score > old.score
        return too_low or self.beats(new, old)

    def _with_noise(self, C: float, last: Candidate) -> Candidate:
        """Fit through the noise matrix that the last candidate's predictions give."""
        noise = count_noise(self.holdout.folds, self.prior + last.stretch * last.models)
        return self._fit(C, noise=noise, last=last, steps=self.settings.search.max_steps)

    def _fit(
        self, C: float, *, noise: Tensor | None, last: Candidate | None, steps: int
    ) -> Candidate:
        models, _ = fit_softmax(
            self.holdout.folds,
            C=C,
            noise=noise,
            start=self.prior if last is None else self.prior + last.models,
            max_steps=steps,
            settings=self.settings.softmax,
        )
        models = models - self.prior
        held = self.holdout.scored(models)
        norm = float(held.ranks.sum(held.scores.square().sum())) ** 0.5
        first_scale = 1.0
        if noise is not None and last is not None and last.calibrated_norm and norm:
            first_scale = last.calibrated_norm / norm  # It is about the same at any C.
        calibration = calibrate(
            held, noisy=noise is not None, start=[first_scale], settings=self.settings.calibration
        )
        return Candidate(
            C=C,
            noise=noise,
            models=models,
            calibration=calibration,
            calibrated_norm=norm * calibration.scales.item(),
        )
