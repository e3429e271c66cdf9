"""From a training set to the guide's opinion of its labels, step by step."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.guide.beliefs import Beliefs, Judge, Votes
from torchl01.guide.copies import find_copies, has_many_copies
from torchl01.guide.distinct import Distinct, distinct_rows
from torchl01.guide.features import linear_view, view_of
from torchl01.guide.neighbours import nearest, sketch
from torchl01.guide.search import Guide, Plan, fit_guide
from torchl01.guide.skew import Correction, correction_for
from torchl01.guide.verdict import Verdict, verdict_of
from torchl01.guide.view import View
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.linear.rows import Rows
from torchl01.solver.problem import FeatureMap

_FEW_ROWS = 2000
"""A fit always searches so few for copies. On more it first looks whether there are many."""
_ROWS_A_WEIGHT = 100
"""With more, a linear model cannot memorise a row, however often it is repeated."""
_VOTERS, _ROWS_A_VOTER = 20, 2
"""How many neighbours an audit hears, if the classes have so many rows for each on average."""


@dataclass(frozen=True)
class Opinion:
    """A guide that was fitted on the distinct rows, and what it believes of all rows."""

    data: TrainingSet
    view: View
    """Of all rows."""
    copies: Tensor | None
    distinct: Distinct
    judge: Judge
    correction: Correction
    beliefs: Beliefs

    @property
    def guide(self) -> Guide:
        """Applied to all rows, with the correction in its intercepts."""
        guide = self.judge.guide
        model = guide.model.clone()
        model[:, -1] += self.correction.offsets - self.correction.offsets.mean()
        return replace(guide, view=self.view, model=model)

    def verdict(self) -> Verdict:
        return verdict_of(self.beliefs, self.data, self.judge.doubt, self.copies)

    def corrected(self, correction: Correction) -> "Opinion":
        """With another correction of the classes' shares."""
        beliefs = _for_all_rows(self.judge.beliefs(correction.offsets), self.distinct)
        return replace(self, correction=correction, beliefs=beliefs)

    def discounted(self, discount: float) -> "Opinion":
        return replace(self, correction=self.correction._replace(discount=discount))


def form_opinion(
    features: FeatureMap, data: TrainingSet, plan: Plan, *, thorough: bool = False
) -> Opinion:
    """Set copies aside, fit the guide, correct it for skewed labels, and judge each label.

    `thorough` is for an audit. It finds even a single copy, and hears each row's neighbours.
    """
    view, linear = view_of(features, data, plan.landmarks_a_column), features.kernel is None
    columns = view if linear else linear_view(Rows(data.x, data.ranks), data)
    searched = thorough or _copies_could_matter(columns, data, linear)
    copies = find_copies(columns, data.labels) if searched else None
    distinct = distinct_rows(data, copies)
    distinct_view = view
    if distinct.rows is not None:
        distinct_view = view.subset(distinct.rows, distinct.data.x if linear else None)

    plan = replace(plan, every_row=data.groups is not None)
    guide = fit_guide(distinct_view, distinct.data, plan)
    judge = Judge(guide, distinct.data)
    correction = Correction(torch.zeros_like(judge.shares))
    if not data.class_weighted:  # Otherwise the user has decided the shares.
        found = correction_for(
            believed=judge.shares.cpu(),
            labelled=guide.log_prior.exp().cpu(),
            foreign=guide.foreign,
            doubt=float(judge.doubt),
            noisy=guide.noise is not None,
        )
        correction = Correction(found.offsets.to(judge.shares), found.discount)
    beliefs = judge.beliefs(correction.offsets)
    if thorough and (votes := _votes(distinct_view, distinct.data, beliefs)):
        beliefs = judge.beliefs(correction.offsets, votes)
    beliefs = _for_all_rows(beliefs, distinct)
    return Opinion(data, view, copies, distinct, judge, correction, beliefs)


def _copies_could_matter(view: View, data: TrainingSet, linear: bool) -> bool:
    rows = data.ranks.count(len(data.labels), data.labels.device)
    if rows <= _FEW_ROWS:
        return True
    if linear and rows > _ROWS_A_WEIGHT * (len(data.present) - 1) * view.size:
        return False
    return has_many_copies(view)


def _votes(view: View, data: TrainingSet, beliefs: Beliefs) -> Votes | None:
    """None if the classes are too small to have neighbourhoods. It is for one process."""
    count = min(_VOTERS, len(data.labels) // (_ROWS_A_VOTER * len(data.present)))
    if count < 2:
        return None
    neighbours = nearest(sketch(view, whiten=False), count).rows
    right = beliefs.log_right.exp()
    if data.groups is not None:
        # A row's own group would vote for its label, so those neighbours abstain.
        same = data.groups[neighbours] == data.groups[:, None]
        neighbours = neighbours.masked_fill(same, -1)
    return Votes(neighbours, data.labels, beliefs.other.long(), right)


def _for_all_rows(beliefs: Beliefs, distinct: Distinct) -> Beliefs:
    if distinct.source is None:
        return beliefs
    return replace(
        beliefs,
        log_right=distinct.spread(beliefs.log_right),
        other=distinct.spread(beliefs.other),
        lead=distinct.spread(beliefs.lead),
        shortfall=distinct.spread(beliefs.shortfall),
    )
