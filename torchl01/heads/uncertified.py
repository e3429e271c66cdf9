"""The guide as a head's own fit."""

import math

import torch
from torch import Tensor

from torchl01.guide.final import Blend
from torchl01.guide.models import softmax
from torchl01.heads.loss import SHARPNESS
from torchl01.solver import report
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result, Status

_LEAST_PULL = 0.05


def _pulls(guide: Blend, data: TrainingSet) -> tuple[Tensor, Tensor]:
    """A softmax's multipliers, for the rows that it gets right but feels a rival of."""
    keys, pulls = [data.labels[:0]], [guide.model.new_zeros(0)]
    for part, scores in guide.view.sweep(guide.model):
        shares, labels = softmax(scores), data.labels[None, part]
        own = shares.gather(0, labels)[0]
        pull, rivals = shares.scatter_(0, labels, 0.0).max(0)
        rows = ((pull > _LEAST_PULL) & (own > pull)).nonzero()[:, 0]
        places = rows + part.start
        keys.append(places if data.num_classes == 2 else places * len(shares) + rivals[rows])
        pulls.append(pull[rows])
    return torch.cat(keys), torch.cat(pulls).double() * (guide.C / SHARPNESS)


def guide_result(guide: Blend, data: TrainingSet, features: FeatureMap, tol: float) -> Result:
    """At the scale where the head's loss is the probability of a wrong class."""
    problem = Problem.at_unit_scale(data, features, guide.C, tol)
    weight, bias = guide.view.to_input_units(guide.model / SHARPNESS, data.num_classes)
    keys, multipliers = _pulls(guide, data)
    working = data.ranks.count(len(keys), keys.device)
    unmeasured = dict.fromkeys(("sigma", "stationarity", "feasibility"), math.nan)
    history = [
        {"iteration": step, "phase": "guide", "objective": guide.C * value}
        | {"working_set": working, "steps": 1, **unmeasured}
        for step, value in enumerate(guide.values, 1)
    ]
    model = features.load(weight, bias)
    return report.result(problem, model, keys, multipliers, history, Status.EARLY_STOPPED)
