"""The tuned fit: the 0/1 SVM with a ridge, on the rows whose labels the guide believes.

The guide sets three things and no more: which rows are kept, each one's weight, and the ridge.
The ADMM then solves for w and b from the features and the given labels.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.beliefs import MARGIN
from torchl01.guide.kept import strays
from torchl01.guide.opinion import Opinion
from torchl01.guide.search import USUAL_STRETCH
from torchl01.linalg.products import scatter_sum
from torchl01.solver import report
from torchl01.solver.fit import Fit
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.phases import guided
from torchl01.solver.phases.start import cold_model
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result, Status

_LEAST_BELIEF = 0.5
"""A row is given up if its label is more likely wrong than right."""
_EASY_SHORTFALL = 0.5
"""Added to each row's expected shortfall, so that an easy row's weight stays finite."""
_LEAST_SHORTFALL = 0.03
"""Classes that lie far apart do as well at any C. The ridge is then large enough to leave the mean
row about so far inside the margin, since a harder margin would only be slower to solve."""
_LEAST_INSIDE = 0.2
"""Of the kept rows."""
_MOST_DRIFT = 0.25
"""Of ‖w‖. If a refit on the same rows moves w further, the guide may think otherwise of them."""


class Choice(NamedTuple):
    """All that the SVM takes from the guide."""

    kept: Tensor
    """A mask of the rows."""
    weights: Tensor
    """Float64. They divide a kept row's ridge, and multiply another row's cost."""
    ridge: float
    """In the input's units."""


def choose(opinion: Opinion, features: FeatureMap, ridge: float | None) -> Choice | None:
    """None if the guide believes in only one class. A given `ridge` is at unit scale.

    Under a ridge a row pulls in proportion to its shortfall, so a few hard rows would decide the
    fit. Dividing each row's weight by its out-of-sample shortfall bounds its pull, as a softmax's
    is bounded. That is also why the softmax's C, chosen on held-out rows, carries over.
    """
    data, beliefs = opinion.data, opinion.beliefs
    right, given = beliefs.log_right.exp().double(), opinion.distinct.counted_once(data).weights
    counted = torch.ones_like(right) if given is None else given
    mean_weight = opinion.distinct.data.mean_weight
    kept = right > _LEAST_BELIEF
    if (far := strays(opinion.view, data)) is not None:
        kept &= ~far
    sums = torch.stack([counted * right, kept.double()], 1)
    believed, sizes = data.ranks.sum(scatter_sum(data.labels, sums, len(data.present))).T
    if int(sizes.count_nonzero()) < 2:
        return None
    # A class that has lost rows to other labels gets its share back.
    class_weights = beliefs.shares * believed.sum() / believed.clamp_min(mean_weight)
    trust = right.square() / (_EASY_SHORTFALL + beliefs.shortfall)
    weights = counted * trust * class_weights[data.labels]
    weights = weights.where(kept, 1.0 if data.weights is None else data.weights)

    if ridge is not None:
        return Choice(kept, weights, ridge * features.scale**2)
    unit = 1 / float(opinion.view.gain.median())
    if features.kernel is not None:  # The guide saw the kernel at unit scale.
        unit *= features.scale
    even_rows = len(believed) * max(float(believed.min()) / mean_weight, 1)
    ridge = _ridge(opinion, kept, even_rows) * unit**2 * _typical_weight(opinion.distinct.data)
    return Choice(kept, weights, ridge)


def _typical_weight(data: TrainingSet) -> float:
    """Σ weight² / Σ weight. By the plain mean, a few heavy rows would get a hard margin."""
    if data.weights is None:
        return 1.0
    weights = data.weights / data.mean_weight
    squares, total = data.ranks.sum(torch.stack([weights @ weights, weights.sum()])).tolist()
    return data.mean_weight * squares / total


def _ridge(opinion: Opinion, kept: Tensor, even_rows: float) -> float:
    """In the guide's units. `even_rows` is the number of classes times the rows of the smallest."""
    guide = opinion.judge.guide
    # A softmax can be stretched after its fit. An SVM's scores must reach the margin by themselves,
    # or its intercepts favour the largest class.
    C = guide.C * max(guide.stretch / USUAL_STRETCH, 1) * opinion.correction.discount
    ridge = MARGIN / C
    # At the optimum ‖w‖² is about Σ shortfall / λ, and the smallest class bears its part of that.
    if norm := float(guide.model[:, :-1].norm()) / _margin_in_logits(opinion, kept):
        ridge = max(ridge, _LEAST_SHORTFALL * even_rows / norm**2)
    # With two classes, one weight vector stands for the guide's two.
    return ridge / 2 if opinion.data.num_classes == 2 else ridge


def _margin_in_logits(opinion: Opinion, kept: Tensor) -> float:
    """The guide's lead that stands for 1: `MARGIN`, or more if few rows would be inside it."""
    leads = opinion.beliefs.lead[kept]
    least = leads.topk(int(_LEAST_INSIDE * len(leads)), largest=False, sorted=False).values
    return max(opinion.data.ranks.largest(least) / opinion.beliefs.sharpening, MARGIN)


def _problem(data: TrainingSet, features: FeatureMap, choice: Choice, tol: float) -> Problem:
    """C decides nothing here. It is set to what a kept row costs on the boundary."""
    weighted = replace(data, weights=choice.weights)
    return Problem(weighted, features, 1 / (2 * choice.ridge), tol, choice.ridge)


def begin_tuned(
    opinion: Opinion, features: FeatureMap, choice: Choice, tol: float, max_iter: int | None
) -> Fit:
    """A linear fit starts from the guide's weights. The optimum does not depend on that."""
    problem = _problem(opinion.data, features, choice, tol)
    if features.kernel is None:
        start = opinion.guide.model / _margin_in_logits(opinion, choice.kept)
        model = features.load(*opinion.view.to_input_units(start, opinion.data.num_classes))
    else:
        model = cold_model(problem)
    return Fit(problem, *guided.begin_soft(problem, choice.kept, model), max_iter)


def refit_tuned(
    data: TrainingSet, features: FeatureMap, last: Result, tol: float, max_iter: int | None
) -> Result | None:
    """With the rows and ridges of a linear fit of the same labels; None if they no longer suit."""
    usable = last.status == Status.CERTIFIED and isinstance(last.ridge, Tensor)
    if not usable or last.column_scale is not None:
        return None
    ridge = 1 / (2 * last.C)
    weights = ridge / torch.as_tensor(last.ridge).to(data.x.device).double()
    weights = weights if data.index is None else weights[data.index]
    choice = Choice(report.kept_by(last, data), weights, ridge)
    problem = _problem(data, features, choice, tol)
    model = report.load(problem, last.weight, last.bias)
    result = Fit(problem, *guided.begin_soft(problem, choice.kept, model), max_iter).run()
    drift = (result.weight - last.weight.to(result.weight)).norm() / result.weight.norm()
    return result if drift < _MOST_DRIFT else None
