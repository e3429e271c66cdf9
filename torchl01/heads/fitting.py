"""How a default head's fit begins: from the rows that the guide believes, or that it last kept."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.guide.columns import Columns
from torchl01.guide.kept import kept_rows, without_repeats
from torchl01.guide.opinion import Opinion, form_opinion
from torchl01.guide.remainder import missed_scores
from torchl01.guide.search import Plan
from torchl01.guide.verdict import Verdict
from torchl01.heads.cautions import warn_if_dwarfed, warn_if_mixed_units
from torchl01.heads.selection import Selection, Settings, selection_of
from torchl01.heads.trusted import Trusted, settle
from torchl01.heads.tuned import begin_tuned, choose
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
    verdict: Verdict | None = None


class Outcome(NamedTuple):
    result: Result
    selection: Selection | None = None
    verdict: Verdict | None = None


def begin_guided(data: TrainingSet, features: FeatureMap, settings: Settings) -> Begun:
    """The default fit: the SVM of the rows that the guide parts clearly."""
    opinion = form_opinion(features, data, Plan())
    fit = _begin_on_clear_rows(opinion, features, settings)
    return Begun(fit or _constant(opinion, features, settings), opinion.verdict())


def fit_tuned(
    data: TrainingSet,
    features: FeatureMap,
    plan: Plan,
    settings: Settings,
    trusted: Trusted | None,
    progress: bool | None,
) -> Outcome:
    """The tuned fit: after a longer search, the SVM with a ridge of `heads/tuned.py`."""
    opinion, ridge = form_opinion(features, data, plan), settings.ridge
    if isinstance(features, LinearMap) and opinion.view.evened:
        warn_if_dwarfed(features.rows, len(data.present))
    if trusted is not None:
        opinion = settle(opinion, features, trusted, ridge or None)
    fit = None
    if ridge == 0:
        fit = _begin_on_clear_rows(opinion, features, settings)
    elif choice := choose(opinion, features, ridge):
        fit = begin_tuned(opinion, features, choice, settings.tol, settings.max_iter)
        ridge = choice.ridge / features.scale**2
    selection, verdict = selection_of(opinion.judge.guide, ridge or 0.0), opinion.verdict()
    if fit is None:
        return Outcome(_constant(opinion, features, settings), selection, verdict)
    del opinion  # It holds a score for each row and class.
    return Outcome(fit.run(progress), selection, verdict)


def _constant(opinion: Opinion, features: FeatureMap, settings: Settings) -> Result:
    problem = Problem.at_unit_scale(opinion.data, features, opinion.judge.guide.C, settings.tol)
    return report.constant(problem, [])


def _begin_on_clear_rows(opinion: Opinion, features: FeatureMap, settings: Settings) -> Fit | None:
    """The SVM of the rows that the guide parts clearly; None if it parts none."""
    data, guide, linear = opinion.data, opinion.guide, features.kernel is None
    if isinstance(features, LinearMap) and guide.view.evened:
        warn_if_mixed_units(Columns(features.rows, data.labels, len(data.present)))
        warn_if_dwarfed(features.rows, len(data.present))
    counted = opinion.distinct.counted_once(data)
    kept = kept_rows(guide, data, None if linear else missed_scores(guide, features, counted))
    if kept is None:
        return None
    weight, bias = guide.view.to_input_units(kept.model, data.num_classes)
    model = features.load(weight, bias) if linear else None
    squared_norm = float((weight if model is None else model[:, :-1]).square().sum())
    rows = kept.rows if linear else kept.rows & ~_remote(data)
    if settings.ridge:  # Copies share their ridge.
        data = counted
    elif opinion.distinct.rows is not None:
        rows = rows & torch.zeros_like(rows).index_fill_(0, opinion.distinct.rows, True)
    elif not linear:
        rows = without_repeats(rows, data)
    count = max(int(data.ranks.sum(rows.count_nonzero())), 1)
    C = _WORTH * squared_norm / count / data.mean_weight
    problem = Problem.at_unit_scale(data, features, C, settings.tol, settings.ridge or 0.0)
    state, phase = guided.begin(problem, rows, model, kept.leads)
    max_iter = settings.max_iter
    if isinstance(features, LinearMap) and features.rows.lopsided:
        max_iter = max_iter or _LOPSIDED_ITERATIONS
    return Fit(problem, state, phase, max_iter)


def _remote(data: TrainingSet) -> Tensor:
    """Rows so far out that rounding decides their kernel values, and so their margins."""
    mean, scale, far = moments(data.x)
    if not (far and scale):
        return torch.zeros_like(data.labels, dtype=torch.bool)
    lengths = distances(data.x, mean, scale)
    return lengths > _REMOTE * reach(lengths)


def begin_warm(
    data: TrainingSet, features: FeatureMap, last: Result, settings: Settings
) -> Fit | None:
    """Keep the rows that a fit of the same labels kept, if its weights still part them clearly."""
    if last.status != Status.CERTIFIED or settings.ridge:
        return None
    problem = Problem(data, features, last.C, settings.tol)
    model = report.load(problem, last.weight, last.bias)
    kept = report.kept_by(last, data)
    keys, multipliers = report.multipliers_of(problem, last)
    shortfalls = problem.shortfalls(model)
    moves = torch.cat([shortfalls[kept], -shortfalls[keys // problem.margin.width]])
    if not data.ranks.largest(moves) < 1 - _LEAST_WARM_MARGIN:
        return None
    typical = problem.squared_norm(model) / data.ranks.count(len(keys), keys.device)
    return Fit(problem, *guided.resume(kept, model, keys, multipliers, typical), settings.max_iter)


def mark_of(data: TrainingSet) -> list[float]:
    """Numbers that change with any row's label, weight or group."""
    device = data.labels.device
    sums = torch.zeros(2, dtype=torch.float64, device=device)
    for part in chunks(len(data.labels), 1, 1 << 18):
        rows = data.given(torch.arange(part.start, part.stop, device=device))
        mixer = rows.add(1).double().sin_()
        sums[0] += mixer @ data.present[data.labels[part]].double()
        sums[1] += mixer.sum() if data.weights is None else mixer @ data.weights[part]
        if data.groups is not None:
            sums[1] += mixer @ data.groups[part].double()
    return [data.given_rows, *sums.tolist()]
