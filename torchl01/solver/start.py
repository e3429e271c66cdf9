"""Where a fit begins: at 0, at the nearest class mean, or at an earlier model."""

import torch
from torch import Tensor

from torchl01.data.folds import stratified_sample
from torchl01.linalg.products import add_along
from torchl01.solver import schedule
from torchl01.solver.linear.feature_map import FIRST_ROWS
from torchl01.solver.margins import Constraints, shortfalls_of
from torchl01.solver.problems import Problems

_MIN_HIT_SHARE = 0.99
"""An earlier model must be right on this share of the rows that the nearest class mean is."""
_MIN_CLASS_HIT_SHARE = 0.8
"""The same within each class, where the counts are noisier."""


def cold_model(problems: Problems) -> Tensor:
    """Return 0, or the nearest-mean classifier if a row has more rivals than it may bring.

    At w = 0 a row's rivals all tie, so that none of them would be its worst.
    """
    if problems.classes > schedule.MAX_RIVALS + 1:
        return _nearest_mean(problems, _sample(problems)[0])
    return problems.C.new_zeros(len(problems), problems.width, problems.feature_map.size + 1)


def _sample(problems: Problems) -> tuple[Tensor, Tensor]:
    """Return rows of each class of the first problem, and the weights that stand for all."""
    count = min(FIRST_ROWS, problems.feature_map.first_rows) / problems.classes
    sizes = problems.sum_by_class(torch.ones_like(problems.weights))[0]
    return stratified_sample(problems.labels[0], (max(count, 4) / sizes).clamp_max(1))


def _nearest_mean(problems: Problems, rows: Tensor) -> Tensor:
    """Return the model that gives each row the class of the nearest mean of some rows."""
    labels, counted = problems.labels[:, rows], (problems.weights[:, rows] > 0).double()
    sizes = add_along(counted.new_zeros(len(problems), problems.classes), labels, counted)
    shares = counted / problems.ranks.sum(sizes).gather(1, labels).clamp_min(1)
    # Against a further class that has no rows, each class's combination is its own mean.
    width = problems.classes + 1
    keys = (rows * width + problems.classes).expand_as(labels)
    constraints = Constraints.of(keys, problems.labels, width, distinct=True)
    model = problems.feature_map.combination(constraints, shares, exact=False)[:, :-1].contiguous()
    norms = problems.feature_map.squared_norms(model)
    model[..., -1] = -norms / 2
    model = model.diff(dim=1) if problems.width == 1 else model - model.mean(1, keepdim=True)
    return model / (2 * norms.mean(1) + 1e-3)[:, None, None]


def warm_model(problems: Problems, model: Tensor) -> Tensor | None:
    """Return one problem's model at its best scale for a warm path, unless the nearest mean wins.

    From a model that the features have left behind, a narrow band would give up good rows for good.
    """
    ranks, squared_norm = problems.ranks, problems.squared_norm(model)[0, 0]
    if not 0 < squared_norm < 1e30:
        return None
    rows = _sample(problems)[0]
    labels = problems.labels[:, rows]

    def hits_by_class(model: Tensor) -> Tensor:
        shortfalls = shortfalls_of(problems.feature_map.scores(model, rows), labels)
        hits = (shortfalls.amax(2) < 1).double()
        return ranks.sum(add_along(hits.new_zeros(1, problems.classes), labels, hits))

    hits, baseline = hits_by_class(model), hits_by_class(_nearest_mean(problems, rows))
    behind = hits < _MIN_CLASS_HIT_SHARE * baseline - 2  # In a small class, two may be chance.
    if (hits.sum() < _MIN_HIT_SHARE * baseline.sum()) | behind.any():
        return None
    band = schedule.opening_band(problems, warm=True)
    return at_its_best_scale(problems, model, schedule.sigma_for(band, problems.C))


def at_its_best_scale(problems: Problems, model: Tensor, sigma: Tensor) -> Tensor:
    """Return the multiple of one problem's model that is best under the penalty σ, on a sample.

    The features may have grown or shrunk, and the first working set is only as good as the margins.
    """
    rows, weights = _sample(problems)
    shortfalls = shortfalls_of(problems.feature_map.scores(model, rows), problems.labels[:, rows])
    margins = 1 - shortfalls[0].topk(min(problems.width, schedule.MAX_RIVALS), sorted=False).values
    scales = 2 ** (torch.arange(-10, 5, dtype=model.dtype, device=rows.device) / 2)
    squares = (1 - scales.to(margins)[:, None, None] * margins).clamp_min_(0).square_().sum(2)
    losses = (sigma / 2 * problems.weights[:, rows] * squares).minimum(problems.costs[:, rows])
    penalties = scales**2 * problems.squared_norm(model)[0] / 2
    return model * scales[(penalties + problems.ranks.sum(losses @ weights)).argmin(0, True)]
