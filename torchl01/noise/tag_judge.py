"""The judge of tags: how likely each entry of a (tags, rows) mask is to be right.

A row truly has a tag with a probability p, a logistic function of its held-out score. It is given
the tag with the probability (p + (1 - p)·wrong·share)·(1 - missing), where the share is about the
tag's share of the rows. The rates `missing` and `wrong` are the same for all tags.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks
from torchl01.noise.distinct import distinct_rows
from torchl01.noise.holdout import MIN_CLASS_ROWS
from torchl01.noise.judgement import MAX_LOGITS
from torchl01.noise.noise_test import USUAL_NOISE
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.noise.tag_scores import score_tags

_ROUNDS = 15
"""Of Fisher scoring, in which the rates of error settle too."""
_PRIOR_PRECISION = 16.0
"""Of a tag's slopes, about the common ones. At 4, wrong tags are ranked worse."""
_MAX_RATE = 0.8
"""Of either error. Beyond it, a true tag would hardly differ from another."""
_SUREST_SHARE = 0.05
"""The likeliest entries show how many tags are missing. They are this share of all given tags."""
_UNLIKELY = -0.6
"""Scores so many deviations from their tag's mean, or lower, show how many tags are wrong."""
_LINEAR_RANGE = 1.5
"""Beyond so many deviations, a score says less than a logistic curve would make of it."""


@dataclass(frozen=True, kw_only=True)
class TagJudgement:
    """Tensors are (tags,), or (tags, this rank's rows)."""

    log_odds_correct: Tensor
    """Of each entry, whether it is 0 or 1."""
    disputed: Tensor
    """A mask of the entries for which the model prefers the other value."""
    logit_means: Tensor
    logit_spreads: Tensor
    """Of the calibrated logits of SVMs that have seen the rows. A head's are made to match."""
    near: Tensor
    """(rows of all ranks,): a mask of those that are not far, over which these two are taken."""
    thresholds: Tensor
    """The probabilities above which to predict each tag, for the best expected F1."""
    missing: float
    ridge: float
    """For the label model's rows."""
    row_weights: Tensor
    """(rows,): the user's, with each set of copies and each group counted once."""


def judge_tags(seen: PreparedRows, data: TrainingSet, tags: Tensor) -> TagJudgement:
    """Judge a (tags, rows) mask, each entry as if it had not been seen."""
    distinct, ranks = distinct_rows(data, seen.copies), data.ranks
    if (rows := distinct.rows) is None:
        scores, ridge = score_tags(seen.clipped, distinct.data, tags)
    else:
        scores, ridge = score_tags(seen.clipped.subset(rows), distinct.data, tags[:, rows])
    row_weights = data.row_weights * (1 if distinct.fractions is None else distinct.fractions)
    # Every rank calibrates on the rows of all.
    scores, in_sample = (
        ranks.concatenate(distinct.to_all_rows(each.T)).T.float() for each in scores
    )
    given = ranks.concatenate(tags.T.byte()).T.float().contiguous()
    weights = ranks.concatenate(row_weights / data.mean_weight).float()
    # A fold that holds out a tag's only row knows nothing of that tag.
    rarer = given.sum(1, keepdim=True).minimum((1 - given).sum(1, keepdim=True))
    scores = scores.where(rarer > 1, in_sample)
    alone = _Calibration(scores, given, weights)
    slopes, intercepts = alone.coefficients.T
    slopes = slopes.clamp_min(1e-3) / alone.spreads

    # A row's other tags tell of this one too, though no prediction can use them.
    context = _context(given - alone.given_probabilities(alone.logits))
    has_no_other = (given.sum(0) == given).float()
    informed = _Calibration(scores, given, weights, others=(context, has_no_other))
    logits = informed.logits[:, ranks.own_rows(tags.shape[1])]
    log_odds = informed.log_odds_correct(logits, tags)
    too_rare = rarer < MIN_CLASS_ROWS
    shrink = seen.clipped.shrink
    near = weights > 0 if shrink is None else ranks.concatenate(shrink) == 1
    return TagJudgement(
        log_odds_correct=log_odds.where(~too_rare, log_odds.clamp_min(MAX_LOGITS)),
        disputed=((logits > 0) != tags) & ~too_rare,
        logit_means=intercepts + slopes * (in_sample[:, near].mean(1) - alone.centres),
        logit_spreads=slopes * in_sample[:, near].std(1),
        near=near,
        thresholds=_best_thresholds(alone.logits.sigmoid(), weights),
        missing=float(alone.missing),
        ridge=ridge,
        row_weights=row_weights,
    )


class _Calibration:
    """A logistic regression for each tag through the noise, on (tags, rows) scores and `others`."""

    def __init__(
        self, scores: Tensor, given: Tensor, weights: Tensor, others: Sequence[Tensor] = ()
    ) -> None:
        self.given, self.weights = given, weights
        self.centres, self.spreads = scores.mean(1), scores.std(1).clamp_min(1e-6)
        standard = (scores - self.centres[:, None]) / self.spreads[:, None]
        if others:  # Only a head's logits must stay linear.
            standard = _LINEAR_RANGE * (standard / _LINEAR_RANGE).asinh()
        self.design = torch.stack([standard, *others, torch.ones_like(scores)], 1)
        self.shares = ((given @ weights + 0.5) / (weights.sum() + 1))[:, None]
        self.missing = self.wrong = given.new_zeros(())
        self.stray_shares = (self.shares + self.shares.mean()) / 2
        """Half of the wrong tags follow the tags' frequencies, and half fall on all alike."""
        self.coefficients = torch.nn.functional.pad(self.shares.logit(), (1 + len(others), 0))
        self.coefficients[:, 0] = 1
        self.logits = (self.coefficients[:, None] @ self.design)[:, 0]
        for number in range(_ROUNDS):
            self._fit_coefficients()
            if number > _ROUNDS // 3:
                self._fit_rates()

    def given_probabilities(self, logits: Tensor, part: slice = slice(None)) -> Tensor:
        """Return the chance that each entry is 1, given the logits that it should be."""
        floor = self.wrong * self.stray_shares[part] * (1 - self.missing)
        return floor + (1 - self.missing - floor) * logits.sigmoid()

    def log_odds_correct(self, logits: Tensor, tags: Tensor) -> Tensor:
        """Apply Bayes' rule to some rows' entries. Each error is taken to be at least usual."""
        missing, wrong = self.missing.clamp_min(USUAL_NOISE), self.wrong.clamp_min(USUAL_NOISE)
        return (logits - (wrong * self.stray_shares).log()).where(tags, -logits - missing.log())

    def _fit_coefficients(self) -> None:
        """Take a step, under a prior that draws each tag's slopes towards common ones."""
        parts = chunks(self.given, self.design[0].numel(), 1 << 19)
        gradients, information = map(torch.cat, zip(*map(self._derivatives, parts), strict=True))
        identity = torch.eye(information.shape[1], device=information.device)
        precision = _PRIOR_PRECISION * identity
        precision[-1, -1] = 0.01  # Intercepts need only stay finite.
        # Each tag's next coefficients are `own + shrinkage @ common`, and `common` is their mean.
        covariances = torch.linalg.inv_ex(information + precision).inverse
        own = covariances @ (gradients + information @ self.coefficients[..., None])
        shrinkage = covariances @ precision
        common = torch.linalg.solve_ex(1.001 * identity - shrinkage.mean(0), own.mean(0)).result
        common[-1] = 0
        step = (own + shrinkage @ common)[..., 0] - self.coefficients
        self.coefficients += step / step.abs().amax(1, keepdim=True).clamp_min(1)
        self.logits = (self.coefficients[:, None] @ self.design)[:, 0]

    def _derivatives(self, part: slice) -> tuple[Tensor, Tensor]:
        """Return the gradient and the Fisher information of some tags' log-likelihoods."""
        design, logits = self.design[part], self.logits[part]
        chances = self.given_probabilities(logits, part)
        slopes = (1 - self.missing) * logits.sigmoid() * (-logits).sigmoid()
        factors = self.weights * slopes / (chances * (1 - chances)).clamp_min(1e-6)
        gradients = design @ (factors * (self.given[part] - chances))[..., None]
        return gradients, (design * (factors * slopes)[:, None]) @ design.mT

    @cached_property
    def _likeliest(self) -> Tensor:
        """The flat places of the entries with the highest logits, when these are first needed."""
        count = min(int(_SUREST_SHARE * self.given.sum()) + 30, self.given.numel())
        return self.logits.flatten().topk(count, sorted=False).indices

    def _fit_rates(self) -> None:
        """Move each rate to the least that explains the surest entries, allowing for chance.

        The likelihood would take any misfit of the logistic curve for noise.
        """
        excess = (self.given - self.given_probabilities(self.logits)) * self.weights
        likeliest = self._likeliest
        weight = self.weights[likeliest % len(self.weights)].sum()
        error = self.given.flatten()[likeliest].std(correction=0) / len(likeliest) ** 0.5
        lacking = -excess.flatten()[likeliest].sum() / weight - 2 * error
        self.missing = (self.missing + lacking).clamp(0, _MAX_RATE)

        unlikely = self.design[:, 0] < _UNLIKELY
        error = (self.given * unlikely).sum().sqrt()
        exposure = (self.stray_shares * unlikely).sum(0) @ self.weights
        surplus = ((excess * unlikely).sum() - error) / exposure.clamp_min(1e-6)
        self.wrong = (self.wrong + surplus).clamp(0, _MAX_RATE)


def _context(residuals: Tensor) -> Tensor:
    """Predict each of the (tags, rows) residuals from the row's others.

    It is a ridge regression for each tag, with each row left out by way of its leverage.
    """
    standard = residuals / residuals.std(1, keepdim=True).clamp_min(1e-6)
    gram = standard @ standard.T
    gram.diagonal().add_(standard.shape[1])
    inverse = torch.linalg.inv_ex(gram).inverse
    solved = inverse @ standard
    errors = solved / inverse.diagonal()[:, None]
    leverages = (standard * solved).sum(0) - errors * solved
    return standard - errors / (1 - leverages).clamp_min(1e-3)


def _best_thresholds(probabilities: Tensor, weights: Tensor) -> Tensor:
    """Return half of each tag's best expected F1, which is the threshold that reaches it.

    See Lipton, Elkan and Narayanaswamy, "Thresholding Classifiers to Maximize F1 Score".
    """
    ranked, order = probabilities.sort(dim=1, descending=True)
    hits, predicted = (ranked * weights[order]).cumsum(1), weights[order].cumsum(1)
    return (hits / (predicted + hits[:, -1:])).amax(1)
