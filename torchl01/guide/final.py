"""The guide's last fit, on all rows, once its settings have been chosen."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.holdout import draw
from torchl01.guide.models import Folds, fit_discriminant, fit_softmax, posterior, softmax
from torchl01.guide.view import View
from torchl01.solver.inputs import TrainingSet

_ROWS_A_WEIGHT, _LEAST_FIT_ROWS = 1000, 50_000
"""With so many rows for each weight, more would not show in accuracy."""


@dataclass(frozen=True)
class Blend:
    """A softmax, blended with its discriminant."""

    view: View
    model: Tensor
    """(classes, columns + 1). Its scores are logits of the true class."""
    log_prior: Tensor
    C: float
    noise: Tensor | None
    """(1, true, given): what the softmax assumed."""

    def beliefs(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """(classes, rows): P(true class) before and after seeing the label."""
        shares = softmax(logits)
        return shares, posterior(shares, None if self.noise is None else self.noise[0], labels)


def all_rows(view: View, data: TrainingSet) -> Folds:
    weights = (len(data.present) - 1) * view.size
    return draw(view, data, max(_LEAST_FIT_ROWS, _ROWS_A_WEIGHT * weights)).whole()


def with_discriminant(folds: Folds, C: float, noise: Tensor | None, models: Tensor) -> Tensor:
    """(folds, 2, classes, columns + 1): softmax models less the prior, and their discriminants."""
    discriminants = fit_discriminant(folds, C, noise, models + folds.prior_model())
    return torch.stack([models, discriminants], 1)


def mixed(rows: Folds, pairs: Tensor, scales: Tensor) -> Tensor:
    """One model from the folds' pairs."""
    return (pairs.mean(0) * scales[:, None, None]).sum(0) + rows.prior_model()[0]


def fit_blend(
    view: View,
    rows: Folds,
    C: float,
    noise: Tensor | None,
    scales: Tensor,
    start: Tensor,
    max_iter: int,
) -> Blend:
    """On `all_rows` of the view."""
    found = fit_softmax(rows, C, noise, start, max_iter)[0]
    model = mixed(rows, with_discriminant(rows, C, noise, found - rows.prior_model()), scales)
    model = view.ranks.from_first(model - model.mean(0))
    return Blend(view, model, rows.log_prior[0], C, noise)
