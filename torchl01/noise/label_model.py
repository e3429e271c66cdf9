"""The label model: a blend of a noise-aware softmax and its linear discriminant."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.noise.calibration import calibrate
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.discriminant import fit_discriminant
from torchl01.noise.holdout import Holdout, hold_out
from torchl01.noise.judgement import MARGIN_LOGITS
from torchl01.noise.noise_test import NoiseTest, look_for_noise
from torchl01.noise.search import MAX_STEPS, search_softmax
from torchl01.noise.softmax import class_posterior, count_noise, fit_softmax, softmax
from torchl01.noise.weighted_rows import Folds, sample_rows

_ROWS_PER_WEIGHT = 1000
"""With so many rows for each weight, more would not show in the last fit's accuracy."""


@dataclass(frozen=True, kw_only=True)
class LabelModel:
    """The model as fitted on all rows, with what its search saw on held-out ones."""

    clipped: ClippedRows
    coefficients: Tensor
    """(classes, columns + 1). Its scores are logits of the true class."""
    log_prior: Tensor
    """(classes,): of the given labels."""
    noise: Tensor | None
    """(1, true, given): the noise matrix that it assumed; None if the labels showed no noise."""
    C: float
    calibrated_C: float
    """As a `Candidate`'s."""
    scores: dict[float, float]
    """The held-out mean log-likelihood of each C that was tried."""
    noise_test: NoiseTest
    holdout: Holdout
    fold_models: Tensor
    """(folds, classes, columns + 1): the same model as fitted on each fold, less the log prior."""
    held_logits: Tensor
    """(classes, held-out rows), by those."""

    @cached_property
    def logits_per_margin(self) -> float:
        """The lead that stands for an SVM's margin. At least a fifth of the rows lies inside it."""
        best, second = self.held_logits.topk(2, dim=0).values
        lowest = (best - second).topk(len(best) // 5, largest=False, sorted=False).values
        return max(self.holdout.ranks.largest(lowest), MARGIN_LOGITS)

    def probabilities(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (classes, rows) P(true class), before and after seeing the label."""
        prior = softmax(logits)
        return prior, class_posterior(prior, None if self.noise is None else self.noise[0], labels)


def fit_label_model(
    clipped: ClippedRows, data: TrainingSet, *, Cs: Sequence[float] | None, folds: int
) -> LabelModel:
    """Choose C, the noise and the blend on a sample of the rows, and fit the choice on all."""
    holdout = hold_out(clipped, data, folds)
    plain_trials, noisy_trials = search_softmax(holdout, Cs)
    noise_test = look_for_noise(holdout, noisy_trials.best, plain_trials.best)
    tried, chosen = noisy_trials if noise_test.likely else plain_trials
    scores = {each.C: each.score for each in tried}
    if not Cs:
        # The blend averages variance away, so it does best with less shrinkage than a softmax.
        chosen = next((each for each in tried if each.C > chosen.C), chosen)
    del plain_trials, noisy_trials, tried

    pairs = _with_discriminants(holdout.folds, chosen.C, chosen.noise, chosen.models)
    held, noisy = holdout.scored(pairs), chosen.noise is not None
    blend = calibrate(held, noisy=noisy, start=chosen.logit_scale * np.array([0.7, 0.1]))
    scales = torch.from_numpy(blend.scales).to(pairs, non_blocking=True)[:, None, None]
    fold_models = (pairs * scales).sum(1)

    wanted = _ROWS_PER_WEIGHT * (len(data.present) - 1) * clipped.size
    rows = sample_rows(clipped, data, max(wanted, holdout.size)).as_folds()
    rows.class_means = holdout.folds.class_means.mean(0, keepdim=True)  # Spares a pass.
    prior = rows.prior_model()
    noise = count_noise(rows, fold_models.mean(0) + prior) if noisy else None
    start = chosen.models.mean(0) + prior
    final = fit_softmax(rows, C=chosen.C, noise=noise, start=start, max_steps=MAX_STEPS)
    pair = _with_discriminants(rows, chosen.C, noise, final - prior)
    coefficients = ((pair * scales).sum(1) + prior)[0]
    return LabelModel(
        clipped=clipped,
        coefficients=data.ranks.from_first(coefficients - coefficients.mean(0)),
        log_prior=rows.log_prior[0],
        noise=noise,
        C=chosen.C,
        calibrated_C=chosen.calibrated_C,
        scores=scores,
        noise_test=noise_test,
        holdout=holdout,
        fold_models=fold_models,
        held_logits=(held.scores * scales).sum(0),
    )


def _with_discriminants(folds: Folds, C: float, noise: Tensor | None, models: Tensor) -> Tensor:
    """Pair softmax models, less the prior, with their discriminants: (folds, 2, classes, ...)."""
    discriminants = fit_discriminant(folds, C=C, noise=noise, model=models + folds.prior_model())
    return torch.stack([models, discriminants], 1)
