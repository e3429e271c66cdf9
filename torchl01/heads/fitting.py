"""How a head's certified fit begins: from its C, or from the rows that the guide believes."""

from typing import NamedTuple

from torchl01.guide.features import view_of
from torchl01.guide.kept import kept_rows, without_repeats
from torchl01.guide.remainder import missed_scores
from torchl01.guide.search import Plan, fit_guide
from torchl01.guide.verdict import Verdict, judge
from torchl01.heads.selection import Selection, selection_of
from torchl01.solver import report
from torchl01.solver.fit import MAX_ITER, Fit
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.phases import guided
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result

_WORTH = 5.0
"""A guided fit's C, in kept rows' shares of the guide's ‖w‖². It paces the path, and no more."""


class Begun(NamedTuple):
    fit: Fit | Result
    """The constant result, if nothing parts the classes."""
    selection: Selection | None = None
    verdict: Verdict | None = None


def begin_guided(
    data: TrainingSet, features: FeatureMap, plan: Plan, tol: float, max_iter: int | None
) -> Begun:
    guide, linear = fit_guide(view_of(features, data), data, plan), features.kernel is None
    opinion = selection_of(guide, None), judge(guide, data)
    kept = kept_rows(guide, data, None if linear else missed_scores(guide, features, data))
    if kept is None:
        problem = Problem.at_unit_scale(data, features, guide.C, tol)
        return Begun(report.constant(problem, []), *opinion)
    weight, bias = guide.view.to_input_units(kept.model, data.num_classes)
    model = features.load(weight, bias) if linear else None
    squared_norm = float((weight if model is None else model[:, :-1]).square().sum())
    rows = kept.rows if linear else without_repeats(kept.rows, data)
    C = _WORTH * squared_norm / int(data.ranks.sum(rows.count_nonzero())) / data.mean_weight
    problem = Problem.at_unit_scale(data, features, C, tol)
    state, phase = guided.begin(problem, rows, model, kept.leads)
    return Begun(Fit(problem, state, phase, max_iter or MAX_ITER), *opinion)
