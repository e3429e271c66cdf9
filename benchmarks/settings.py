"""Fits under other tuning numbers than the defaults, for benchmarks and tests."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchl01.data.ranks import Ranks
from torchl01.data.training_set import make_training_set
from torchl01.heads.base import Head
from torchl01.linalg.precision import full_precision
from torchl01.solver.admm import AdmmRun
from torchl01.solver.kernel.assembly import MEMORY_MB, kernel_map
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result
from torchl01.solver.settings import SolverSettings


def changed(settings: Any, changes: Mapping[str, Any]) -> Any:
    """Return settings with some fields replaced, named by paths such as "gram.max_steps"."""
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        inner = changed(getattr(settings, name), {rest: value}) if rest else value
        settings = replace(settings, **{name: inner})
    return settings


def with_settings(head: Head, changes: Mapping[str, Any]) -> Head:
    """Change one head's `SolverSettings`, and return it."""
    head.settings = changed(head.settings, changes)
    return head


def solve_with(
    changes: Mapping[str, Any],
    x: Tensor,
    y: Tensor,
    C: float = 1.0,
    *,
    kernel: Any = None,
    ridge: float = 0.0,
    tol: float = 1e-3,
    sample_weight: Tensor | None = None,
    process_group: Any = None,
) -> Result:
    """Do as `solve` does, under changed `SolverSettings`."""
    with full_precision():
        data = make_training_set(x, y, sample_weight, ranks=Ranks(process_group))
        features = (
            LinearMap(data.x, data.ranks) if kernel is None else kernel_map(data, kernel, MEMORY_MB)
        )
        problem = Problem(
            data=data,
            feature_map=features,
            input_C=C,
            tol=tol,
            input_ridge=ridge,
            settings=changed(SolverSettings(), changes),
        )
        return AdmmRun.begin(problem, max_iter=None).run()
