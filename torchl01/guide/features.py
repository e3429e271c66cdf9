"""The guide's view of a feature map: the columns themselves, or a kernel's Nyström features."""

import torch
from torch import Tensor

from torchl01 import limits
from torchl01.guide.columns import Columns
from torchl01.guide.view import View
from torchl01.linalg.factor import cholesky
from torchl01.linalg.products import chunks
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.linear.rows import Rows
from torchl01.solver.problem import FeatureMap
from torchl01.solver.sampling import stratified

_LEAST_LANDMARKS, _MOST_LANDMARKS = 768, 4096
_JITTER = 1e-5
_BYTES_A_PAIR = 64
"""Of classes, for the matrices of noise and the discriminant's float64 eigenproblem."""


def view_of(features: FeatureMap, data: TrainingSet, landmarks_a_column: int) -> View:
    classes = len(data.present)
    with data.ranks.failing_together():
        limits.require_memory(
            _BYTES_A_PAIR * classes**2 + 4 * data.num_classes**2,
            data.x.device,
            f"judging the labels of {data.num_classes:,} classes",
            "number the classes without gaps, or give a head a number for C",
        )
    if isinstance(features, LinearMap):
        return linear_view(features.rows, data)
    assert isinstance(features, KernelMap)
    return View(Rows(_nystrom(features, data, landmarks_a_column), data.ranks))


def linear_view(rows: Rows, data: TrainingSet) -> View:
    return View(rows, Columns(rows, data.labels, len(data.present)).gains())


def _nystrom(features: KernelMap, data: TrainingSet, landmarks_a_column: int) -> Tensor:
    """Each φ(x), projected on the span of some landmark rows, in an orthonormal basis of that."""
    size, dtype = features.size, torch.float32
    wanted = min(max(landmarks_a_column * data.x.shape[1], _LEAST_LANDMARKS), _MOST_LANDMARKS)
    count = max(min(wanted, features.budget // (4 * size * dtype.itemsize)), 16)
    shares = torch.full_like(data.present, count / size, dtype=torch.float64)
    landmarks = stratified(data.labels, shares)[0]
    everyone = torch.arange(size, device=landmarks.device)
    found = data.x.new_empty(size, len(landmarks), dtype=dtype)
    for part in chunks(size, len(landmarks), 1 << 22):
        found[part] = features.gram(everyone[part], landmarks, features.dtype)
    among = found[landmarks]
    among.diagonal().mul_(1 + _JITTER).add_(_JITTER * among.diagonal().median() + 1e-30)
    factor = cholesky(among).mT
    for part in chunks(size, len(landmarks), 1 << 22):
        found[part] = torch.linalg.solve_triangular(factor, found[part], upper=True, left=False)
    return found
