"""How a default head's fit begins: from the rows that the guide believes, or that it last kept."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.columns import Columns
from torchl01.guide.features import view_of
from torchl01.guide.kept import kept_rows, without_repeats
from torchl01.guide.remainder import missed_scores
from torchl01.guide.search import Plan, fit_guide
from torchl01.guide.verdict import Verdict, judge
from torchl01.heads.cautions import warn_if_mixed_units
from torchl01.heads.selection import Selection, selection_of
from torchl01.linalg.moments import distances, moments, reach
from torchl01.linalg.products import chunks
from torchl01.solver import report
from torchl01.solver.fit import Fit
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.phases import guided
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result, Status

_WORTH = 5.0
"""A guided fit's C, in kept rows' shares of the guide's ‖w‖². It paces the path, and no more."""
_LOPSIDED_ITERATIONS = 40
"""With columns in very different units, a certificate comes by then or hardly ever."""
_REMOTE = 10
"""In units of the distance at which a row counts as far."""
_LEAST_WARM_MARGIN = 0.4
"""Once a kept row has moved further from its margin of 1, the guide may think otherwise of it."""


class Begun(NamedTuple):
    fit: Fit | Result
    """The constant result, if nothing parts the classes."""
    selection: Selection | None = None
    verdict: Verdict | None = None


def begin_guided(
    data: TrainingSet, features: FeatureMap, plan: Plan, tol: float, max_iter: int | None
) -> Begun:
    view, linear = view_of(features, data), features.kernel is None
    if isinstance(features, LinearMap) and view.evened:
        warn_if_mixed_units(Columns(features.rows, data.labels, len(data.present)))
    guide = fit_guide(view, data, plan)
    opinion = selection_of(guide, None), judge(guide, data)
    kept = kept_rows(guide, data, None if linear else missed_scores(guide, features, data))
    if kept is None:
        problem = Problem.at_unit_scale(data, features, guide.C, tol)
        return Begun(report.constant(problem, []), *opinion)
    weight, bias = guide.view.to_input_units(kept.model, data.num_classes)
    model = features.load(weight, bias) if linear else None
    squared_norm = float((weight if model is None else model[:, :-1]).square().sum())
    rows = kept.rows if linear else without_repeats(kept.rows & ~_remote(data), data)
    C = _WORTH * squared_norm / int(data.ranks.sum(rows.count_nonzero())) / data.mean_weight
    problem = Problem.at_unit_scale(data, features, C, tol)
    state, phase = guided.begin(problem, rows, model, kept.leads)
    if isinstance(features, LinearMap) and features.rows.lopsided:
        max_iter = max_iter or _LOPSIDED_ITERATIONS
    return Begun(Fit(problem, state, phase, max_iter), *opinion)


def _remote(data: TrainingSet) -> Tensor:
    """Rows so far out that rounding decides their kernel values, and so their margins."""
    mean, scale, far = moments(data.x)
    if not (far and scale):
        return torch.zeros_like(data.labels, dtype=torch.bool)
    lengths = distances(data.x, mean, scale)
    return lengths > _REMOTE * reach(lengths)


def begin_warm(
    data: TrainingSet, features: FeatureMap, last: Result, tol: float, max_iter: int | None
) -> Fit | None:
    """Keep the rows that a fit of the same labels kept, if its weights still part them clearly."""
    if last.status != Status.CERTIFIED:
        return None
    problem = Problem(data, features, last.C, tol)
    model = report.load(problem, last.weight, last.bias)
    kept = data.labels.new_ones(data.given_rows, dtype=torch.bool)
    kept.index_fill_(0, last.dropped.to(kept.device), False)
    kept = kept if data.index is None else kept[data.index]
    keys, multipliers = report.multipliers_of(problem, last)
    shortfalls = problem.shortfalls(model)
    moves = torch.cat([shortfalls[kept], -shortfalls[keys // problem.margin.width]])
    if not data.ranks.largest(moves) < 1 - _LEAST_WARM_MARGIN:
        return None
    typical = problem.squared_norm(model) / data.ranks.count(len(keys), keys.device)
    return Fit(problem, *guided.resume(kept, model, keys, multipliers, typical), max_iter)


def mark_of(data: TrainingSet) -> list[float]:
    """Numbers that change with any row's label or weight."""
    device = data.labels.device
    sums = torch.zeros(2, dtype=torch.float64, device=device)
    for part in chunks(len(data.labels), 1, 1 << 18):
        rows = data.given(torch.arange(part.start, part.stop, device=device))
        mixer = rows.add(1).double().sin_()
        sums[0] += mixer @ data.present[data.labels[part]].double()
        sums[1] += mixer.sum() if data.weights is None else mixer @ data.weights[part]
    return [data.given_rows, *sums.tolist()]
