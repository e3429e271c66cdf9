"""The ridge for features that were trained on their labels.

Such features set their own rows far apart, and new rows less. Held-out rows are then as easy as the
others, and ask for a margin that is far too hard.
"""

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.heads.records import FitOptions
from torchl01.heads.weighing import Weighing, ridge_unit
from torchl01.solver.problems import FeatureMap
from torchl01.solver.single import AdmmRun

_MEAN_SHORTFALL = 0.24
"""The ridge leaves the kept rows so far inside the margin, as a fit does by itself on features that
have not memorised them. Accuracy is flat from 0.2 to 0.3."""
_TRIAL_RIDGE_PER_ROW = 0.04
"""The ridge that is tried first, at unit scale, for each row of a mean class."""


def trial_ridge(data: TrainingSet, feature_map: FeatureMap) -> float:
    """Return the ridge to try first, in the input's units."""
    class_rows = data.ranks.count(len(data.labels), data.labels.device) / len(data.present)
    return _TRIAL_RIDGE_PER_ROW * class_rows * ridge_unit(data, feature_map.scale)


def with_wide_margin(
    options: FitOptions,
    data: TrainingSet,
    feature_map: FeatureMap,
    weighing: Weighing,
    start: Tensor | None,
) -> tuple[Weighing, Tensor]:
    """Raise the ridge until it leaves the rows well inside the margin. Also return a model near it.

    A rough trial from the model `start` measures their shortfall. Each class counts the same in
    that, since a large ridge falls hardest on the rare ones.
    """
    tried = weighing._replace(ridge=trial_ridge(data, feature_map))
    trial = AdmmRun.begin(tried.problem(options, data, feature_map), None, start)
    trial.iterate()
    trial.iterate()
    kept = (weighing.squared_bands > 0).double()
    shortfalls = trial.shortfalls().clamp_min(0)
    totals, counts = data.sum_by_class(torch.stack([shortfalls * kept, kept], 1)).T
    shortfall = max(float(data.ranks.from_first((totals / counts).nanmean())), 1e-6)
    # The shortfall grows about as the cube root of the ridge, which holds within a factor of e.
    change = min(max(_MEAN_SHORTFALL / shortfall, 1 / torch.e), torch.e) ** 3
    return weighing._replace(ridge=max(change * tried.ridge, weighing.ridge)), trial.model
