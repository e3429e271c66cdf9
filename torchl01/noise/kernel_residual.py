"""The residual of a kernel: the part that its Nyström features miss.

With many columns, most of each φ(x) is a direction of its own, along which the row is cheap to fit.
Without that part, a kernel head would give up hard rows whose labels are probably right.
"""

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import chunks
from torchl01.linalg.stored import dense
from torchl01.noise.label_model import LabelModel
from torchl01.noise.softmax import softmax
from torchl01.solver.problem import FeatureMap


def residual_scores(
    label_model: LabelModel, feature_map: FeatureMap, data: TrainingSet
) -> Tensor | None:
    """Return what the label model's scores would gain in the whole feature space.

    The shape is (classes, rows). Returns None if they would gain little.
    """
    clipped, everyone = (
        label_model.clipped,
        torch.arange(len(data.labels), device=data.labels.device),
    )
    settings = label_model.settings.nystrom
    cost = label_model.C * float(clipped.gain[0]) ** 2
    own = [feature_map.gram(rows, rows, clipped.dtype).diagonal() for rows in everyone.split(256)]
    missed = (
        torch.cat(own) - torch.linalg.vector_norm(dense(clipped.x), dim=1).square()
    ).clamp_min(0)
    if not cost * missed.median() > settings.min_residual_logits:
        return None
    costs = torch.full_like(missed, cost)
    if data.weights is not None:
        costs *= (data.weights / data.mean_weight).to(costs)
    if clipped.shrink is not None:
        costs *= clipped.shrink == 1

    # Each row's pull at rest, if the missed parts were orthogonal. The posterior is fixed, or a
    # wrong label would become its own evidence.
    scores, leverage = clipped.scores(label_model.coefficients), costs * missed
    pulls = torch.zeros_like(scores)
    for part in chunks(len(leverage), len(scores), 1 << 18):
        posterior = label_model.probabilities(scores[:, part], data.labels[part])[1]
        for _ in range(settings.residual_steps):
            probabilities = softmax(torch.addcmul(scores[:, part], leverage[part], pulls[:, part]))
            pulls[:, part] += (posterior - probabilities - pulls[:, part]) / (
                1 + leverage[part] / 2
            )
    pulls *= costs * (pulls.abs().amax(0) * leverage > settings.min_pull_logits)

    # They are not orthogonal. Only the scores of a true function show which rows can be parted.
    whole = feature_map.scores(torch.nn.functional.pad(pulls.double(), (0, 1)), slice(None))
    return whole.T.to(pulls) - pulls @ dense(clipped.x) @ dense(clipped.x).T
