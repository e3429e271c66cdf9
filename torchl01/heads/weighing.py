"""From a judgement of the labels to a problem: each row's weight and cost, and the ridge λ.

    minimise ½‖W‖² + Σ_i min(weight_i·‖u_i‖² / 2λ, cost_i)

Here u_i is how far row i falls short of its margins. The solver gives a row up wherever the cost is
the smaller term: at once if that is 0, and otherwise in its proximal step.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.heads.records import FitOptions
from torchl01.noise.holdout import MIN_CLASS_ROWS
from torchl01.noise.inference import Inference
from torchl01.noise.judge import Judge
from torchl01.noise.judgement import MARGIN_LOGITS, MAX_LOGITS, Judgement
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.noise.skew import SkewCorrection
from torchl01.noise.weighted_rows import capped_weights
from torchl01.solver.problem import Problem
from torchl01.solver.problems import FeatureMap

_EASY_HINGE = 0.5
"""Added to each row's hinge, so that an easy row's weight stays finite."""
BAND_PER_LOG_ODDS = 8.0
"""Of the squared band, with two classes. Accuracy is flat from here up, and on people's labels a
tenth of a point lower at 4."""
_MIN_MEAN_SHORTFALL = 0.03
"""Very many rows, or classes far apart, do as well at any C. The ridge is then large enough to
leave the mean row about so far inside the margin, since a harder one would only be slower."""
_MIN_WIDE_RIDGE = 0.5
"""For very wide sparse rows. They are nearly orthogonal, so each reaches its margin by columns of
its own. A harder margin is then no more accurate, and several times slower."""
_RARITY_EXPONENT = 0.75
"""Training sets a rare class's own rows furthest apart from its new ones. So on trained features a
class's weight falls with this power of its size."""
_PLAIN_RIDGE = 0.1
"""At unit scale, with all rows kept. Equal costs get three times this."""
_HARD_MARGIN_COST = 20.0
"""Of the mean row, at unit scale. Accuracy is flat from 10 to 30, and more is far slower."""
MIN_COST_SHARE = 1e-3
"""The least share of the usual cost under a hard margin. With 0, a row would be left out unseen."""


class Weighing(NamedTuple):
    """One candidate for the problem that a fit solves."""

    name: str
    weight_factors: Tensor
    """(rows,) float64: what multiplies the user's weight of each row."""
    squared_bands: Tensor
    """(rows,) float64: the ‖u‖² beyond which a row is given up. It is the cost times 2λ/weight."""
    ridge: float
    """In the input's units."""

    def without(self, rows: Tensor | None) -> "Weighing":
        """Return the weighing in which the rows in a mask cost nothing."""
        if rows is None:
            return self
        return self._replace(squared_bands=self.squared_bands.masked_fill(rows, 0))

    def problem(self, options: FitOptions, data: TrainingSet, feature_map: FeatureMap) -> Problem:
        """Return the problem under the ridge. Its C is the cost of a shortfall of 1."""
        weights, C = data.row_weights * self.weight_factors, 1 / (2 * self.ridge)
        costs = C * weights * self.squared_bands
        data = replace(data, weights=weights)
        return options.problem(data, feature_map, C=C, ridge=self.ridge, costs=costs)

    def hard_problem(
        self, options: FitOptions, data: TrainingSet, feature_map: FeatureMap
    ) -> Problem:
        """Return the problem under a hard margin, whose costs are in the same proportions.

        None is infinite, since a hard margin may be unable to keep such a row.
        """
        widest = _squared_band_per_log_odds(data) * MAX_LOGITS
        shares = self.weight_factors * self.squared_bands.clamp_max(widest) / widest
        shares = shares.clamp_min(MIN_COST_SHARE)
        weighted = replace(data, weights=data.row_weights * shares)
        # Classes that ask for a very small ridge, as ordered ones do, need a higher cost too.
        cost = max(_HARD_MARGIN_COST, ridge_unit(data, feature_map.scale) / self.ridge)
        C = cost / (weighted.mean_weight * feature_map.scale**2)
        return options.problem(weighted, feature_map, C=C, ridge=0.0)


def counted_once(data: TrainingSet, judgement: Judgement) -> TrainingSet:
    """Return the rows weighted so that each set of copies, and each group, counts once."""
    if judgement.fractions is None:
        return data
    return replace(data, weights=data.row_weights * judgement.fractions)


def in_small_classes(data: TrainingSet, judgement: Judgement) -> Tensor:
    """Mark the rows whose classes have too few, apart from copies, for any to be doubted."""
    distinct = torch.ones_like(data.labels)
    if (first := judgement.copies) is not None:
        own = data.ranks.own_rows(len(first))
        is_first = first == torch.arange(own.start, own.stop, device=first.device)
        distinct = (is_first | (first < 0)).long()
    return (data.sum_by_class(distinct) < MIN_CLASS_ROWS)[data.labels]


def weigh_rows(
    judgement: Judgement, data: TrainingSet, *, ridge: float, trained: bool = False
) -> Weighing:
    """Give each row a weight and a cost, by the probability p that its label is right.

        weight factor = p² / (easy hinge + its hinge) · class factor
        band² ∝ log(p / (1 - p)), and 0 for a label that is more likely wrong than right

    Under a ridge a row's gradient grows with its shortfall, so a few hard rows would decide the
    fit. Dividing by the out-of-sample hinge bounds that gradient, as a softmax's is bounded. That
    is also why the softmax's C carries over. `trained` features have learnt from these labels.
    """
    judgement = judgement.trusting(in_small_classes(data, judgement))
    log_odds = judgement.log_odds.double()
    prob_correct = log_odds.sigmoid()
    weights = capped_weights(counted_once(data, judgement))
    sums = torch.stack([weights * prob_correct, (log_odds > 0).double()], 1)
    correct_weight, believed = data.sum_by_class(sums).T
    if int(believed.count_nonzero()) < 2:
        return all_rows_kept(data, ridge=ridge)

    # A class that has lost rows to other labels gets its share back.
    class_factors = judgement.class_shares * correct_weight.sum() / correct_weight
    if trained and data.class_weights is None:
        class_factors /= (judgement.class_shares * len(data.present)) ** _RARITY_EXPONENT
    weight_factors = (
        prob_correct.square() / (_EASY_HINGE + judgement.hinge) * class_factors[data.labels]
    )
    return Weighing(
        name="judged",
        weight_factors=weight_factors.where(
            log_odds > 0, 1.0
        ),  # A row that costs nothing has no use for a weight.
        squared_bands=_squared_band_per_log_odds(data) * log_odds.clamp_min(0),
        ridge=ridge,
    )


def _squared_band_per_log_odds(data: TrainingSet) -> float:
    """With more classes, a row falls short against more rivals."""
    return BAND_PER_LOG_ODDS * math.sqrt(len(data.present) / 2)


def all_rows_kept(data: TrainingSet, *, ridge: float) -> Weighing:
    """Return the plain SVM with a squared hinge."""
    ones = torch.ones_like(data.labels, dtype=torch.float64)
    return Weighing(
        name="all rows kept", weight_factors=ones, squared_bands=math.inf * ones, ridge=ridge
    )


def plain_weighings(
    seen: PreparedRows, data: TrainingSet, small: Tensor, unit: float
) -> list[Weighing]:
    """Return the fits that owe nothing to the judge's verdicts: all rows kept, and the papers'.

    `small` is what `in_small_classes` gives, and `unit` what `ridge_unit` does.
    """
    ridge = _PLAIN_RIDGE * unit
    kept = all_rows_kept(data, ridge=ridge)
    # A row that lies on the boundary with a rival or two is just kept.
    squared_bands = kept.weight_factors * 1.2 * math.sqrt(len(data.present) - 1)
    squared_bands.masked_fill_(small | data.checked_rows, math.inf)
    equal = Weighing("equal costs", kept.weight_factors, squared_bands, ridge=3 * ridge)
    return [each.without(seen.outliers(data)) for each in (kept, equal)]


def judged_weighing(
    judge: Judge, judgement: Judgement, correction: SkewCorrection, unit: float
) -> Weighing:
    """Return the rows as a judgement weighs them, at the ridge that matches the label model's C."""
    ridge = _matching_ridge(judge, judgement, correction) * unit
    weighing = weigh_rows(judgement, judge.data, ridge=ridge, trained=judge.evidence is not None)
    return weighing.without(judge.seen.outliers(judge.data))


def inferred_weighing(
    inference: Inference, data: TrainingSet, judgement: Judgement, unit: float
) -> Weighing:
    """Return the weighing of relabelled rows, given the judgement of their new labels."""
    judge, guessed = inference.judge, data.unlabelled
    ridge = _matching_ridge(judge, judgement, judge.skew()) * unit
    weighing = weigh_rows(judgement, data, ridge=ridge)
    if data.ranks.sum(guessed.sum()):
        weighing = _with_guesses(weighing, data, judgement)
    return weighing.without(inference.seen.outliers(data))


def _with_guesses(weighing: Weighing, data: TrainingSet, judgement: Judgement) -> Weighing:
    """Weigh the unlabelled rows, by the square of their class's probability.

    They only repeat what the labelled rows taught. So together they weigh no more than those, or
    the ridge would fall as if there were more to learn from. A class that has drawn too many of
    them would go on to draw more, so its share is taken halfway back to that of its labels.
    """
    guessed, weights = data.unlabelled, counted_once(data, judgement).row_weights
    weight_factors = judgement.log_prob_correct.double().exp().square()
    labelled = weighing.weight_factors * (weighing.squared_bands > 0) * ~guessed
    known, unknown = data.sum_by_class(
        torch.stack([labelled, weight_factors * guessed], 1) * weights[:, None]
    ).T
    factors = ((known + data.mean_weight) / (unknown + data.mean_weight)).sqrt()
    factors = (factors * known.sum() / (factors @ unknown)).clamp_max(1)
    widest = _squared_band_per_log_odds(data) * MAX_LOGITS
    return weighing._replace(
        weight_factors=(weight_factors * factors[data.labels]).where(
            guessed, weighing.weight_factors
        ),
        squared_bands=weighing.squared_bands.masked_fill(guessed, widest),
    )


def _matching_ridge(judge: Judge, judgement: Judgement, correction: SkewCorrection) -> float:
    """Return the ridge, at the label model's scale, that matches its C."""
    model, data = judge.model, judge.data
    # A softmax can be calibrated later. An SVM's scores must reach the margin by themselves,
    # or its intercepts favour the largest class.
    ridge = MARGIN_LOGITS / (model.calibrated_C * correction.cost_factor)
    # At the optimum ‖w‖² is about Σ shortfall / λ, and the smallest class bears its part of that.
    norm = max(float(model.coefficients[:, :-1].norm()), 1.0) / model.logits_per_margin
    rows = data.ranks.count(len(judge.distinct.data.labels), data.labels.device)
    even_rows = len(data.present) * max(rows * float(judgement.class_shares.min()), 1)
    floor = _MIN_MEAN_SHORTFALL * even_rows / norm**2
    if model.logits_per_margin == MARGIN_LOGITS:
        # Where classes overlap, no row is regularised more than in the search's sample.
        floor = min(floor, ridge * rows / model.holdout.size)
    return max(ridge, floor, 0 if judge.seen.clipped.hashing is None else _MIN_WIDE_RIDGE)


def start_from_label_model(judge: Judge, feature_map: FeatureMap) -> Tensor | None:
    """Return the label model as a start for a linear SVM, which only saves steps; else None."""
    # A hashed label model has weights in directions that no row spans, which are slow to fade.
    if not judge.seen.linear or judge.seen.clipped.hashing is not None:
        return None
    start = judge.model.coefficients / judge.model.logits_per_margin
    return feature_map.load(*judge.seen.clipped.to_input_units(start, judge.data.num_classes))[None]


def ridge_unit(data: TrainingSet, length: float) -> float:
    """Return the ridge in the input's units that is 1 for rows of this `length` and usual weight.

    That weight is Σ weight² / Σ weight. By the plain mean, heavier rows would get a hard margin.
    """
    weights = capped_weights(data) / data.mean_weight
    squares, total = data.ranks.sum(torch.stack([weights @ weights, weights.sum()])).tolist()
    # With two classes, one weight vector stands for two.
    return length**2 * data.mean_weight * squares / total / (2 if data.num_classes == 2 else 1)
