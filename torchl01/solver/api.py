"""The standalone solver and its certificate."""

from typing import Any, Literal

import torch.distributed as dist

from torchl01.linalg.precision import full_precision
from torchl01.solver.certificate import Certificate
from torchl01.solver.inputs import ClassWeight, as_tensor, check_count, check_positive, training_set
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.linear.rows import Rows
from torchl01.solver.ranks import Ranks
from torchl01.solver.result import Result, warn_if_unusable
from torchl01.solver.task import Task


def solve(x: Any, y: Any, C: float = 1.0, *, sample_weight: Any = None, class_weight: ClassWeight = None,
    ignore_index: int = -100, tol: float = 1e-3, max_iter: int = 500, process_group=None, progress=None) -> Result:
    C, tol = check_positive(C, "C"), check_positive(tol, "tol")
    with full_precision():
        data = training_set(x, y, sample_weight, class_weight, ranks=Ranks(process_group), ignore_index=ignore_index)
        result = Task(data, LinearMap(Rows(data.x, data.ranks)), C, tol).solve(max_iter, None, progress)
    warn_if_unusable(result)
    return result

def certify(): ...
