"""Each paper's Algorithm 1, as printed."""

from torchl01.solver.result import Result
from torchl01.solver.task import Task


def solve(task: Task, sigma: float, max_iter: int | None) -> Result:
    raise NotImplementedError
