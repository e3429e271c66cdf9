"""The label model's features: the columns themselves, or a kernel's Nyström features."""

import torch
from torch import Tensor

from torchl01.data import limits
from torchl01.data.columns import ColumnStatistics
from torchl01.data.folds import stratified_sample
from torchl01.data.scaling import ScaledRows
from torchl01.data.sparse_scaling import scaled_rows
from torchl01.data.training_set import TrainingSet
from torchl01.linalg.factor import cholesky
from torchl01.linalg.products import chunks
from torchl01.linalg.sparse import SparseRows
from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.hashing import FeatureHashing
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problems import FeatureMap

_LANDMARKS = (768, 4096)
"""A kernel gets one for each column, within these limits. Few columns still need many to show its
curves, and more would make the label model slower than the fit."""
_HASHED_WEIGHTS = 1 << 19
"""Sparse rows are hashed to about so many weights. The search holds some fifty such matrices."""
_MIN_HASHED_COLUMNS = 1 << 14
"""Fewer would blur a vocabulary."""


def clipped_features(feature_map: FeatureMap, data: TrainingSet) -> ClippedRows:
    """Return the rows in a head's feature space. Raises if so many classes cannot fit in memory."""
    classes = len(data.present)
    with data.ranks.failing_together():
        limits.require_memory(
            # The noise matrices and the discriminant take eight float64 values for each pair.
            8 * 8 * classes**2 + 4 * data.num_classes**2,
            data.x.device,
            f"judging the labels of {data.num_classes:,} classes",
            "number the classes without gaps. Or do without: "
            "a head with a number for C needs none of it, "
            "unless it is audited or trains through L01Loss",
        )
    if isinstance(feature_map, LinearMap):
        return clip_rows(feature_map.rows, data.labels, classes)
    assert isinstance(feature_map, KernelMap)
    return ClippedRows(ScaledRows(_nystrom(feature_map, data), data.ranks))


def clip_rows(rows: ScaledRows, labels: Tensor, classes: int) -> ClippedRows:
    """Return the rows with outsized columns scaled into range, and far rows pulled in."""
    width = max(_HASHED_WEIGHTS // classes, _MIN_HASHED_COLUMNS)
    hashing = None
    if isinstance(rows.x, SparseRows) and rows.x.shape[1] > _MIN_HASHED_COLUMNS:
        hashing = FeatureHashing.of(rows.x, width, rows.ranks)
        hashed = hashing.of_rows(rows.x)
        # Float32 halves the time and the memory, and will do unless the columns have an offset.
        rows = scaled_rows(hashed.to(torch.float32) if rows.near_origin else hashed, rows.ranks)
    return ClippedRows(rows, ColumnStatistics(rows, labels, classes).gains(), hashing)


def _nystrom(feature_map: KernelMap, data: TrainingSet) -> Tensor:
    """Return each φ(x) projected on the span of some landmark rows: (rows, landmarks)."""
    size, dtype = feature_map.size, torch.float32
    wanted = min(max(data.x.shape[1], _LANDMARKS[0]), _LANDMARKS[1])
    count = max(min(wanted, feature_map.budget // (4 * size * dtype.itemsize)), 16)
    shares = torch.full_like(data.present, count / size, dtype=torch.float64)
    landmarks = stratified_sample(data.labels, shares)[0]
    everyone = torch.arange(size, device=landmarks.device)
    projected = data.x.new_empty(size, len(landmarks), dtype=dtype)
    for part in chunks(everyone, len(landmarks), 1 << 22):
        projected[part] = feature_map.gram(everyone[part], landmarks, feature_map.dtype)
    among = projected[landmarks]
    # A jitter keeps the landmarks' float32 kernel matrix positive definite.
    among.diagonal().add_(1e-5 * (among.diagonal() + among.diagonal().median()) + 1e-30)
    factor = cholesky(among).mT
    for part in chunks(everyone, len(landmarks), 1 << 22):
        projected[part] = torch.linalg.solve_triangular(
            factor, projected[part], upper=True, left=False
        )
    return projected
