"""A fit in progress as tensors and plain values, in a form that outlasts changes to the solver.

`model` and `history` are all that any later solver needs to go on. `loop` makes the resumption
exact, and a reader that does not know it may drop it.
"""

from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from torchl01.solver.admm import Admm
from torchl01.solver.iteration import Progress
from torchl01.solver.problem import Problem
from torchl01.solver.single import AdmmRun
from torchl01.solver.state import State

Saved = dict[str, Any]


def save(run: AdmmRun) -> Saved:
    """Return what `restore` needs, in a form that loads with `weights_only=True`."""
    admm = run.admm
    loop = {"state": admm.state._asdict(), "progress": vars(admm.progress), "live": admm.live}
    saved = {"model": run.model[0], "history": run.history, "loop": loop}
    return tree_map_only(torch.Tensor, torch.clone, saved)


def restore(saved: Saved, problem: Problem, max_iter: int | None) -> AdmmRun:
    """Resume a saved run on the problem's device."""
    saved = tree_map_only(torch.Tensor, lambda tensor: tensor.to(problem.data.x.device), saved)
    if (loop := saved["loop"]) is None:
        admm = Admm.begin(problem.as_problems, saved["model"][None])
    else:
        problems, progress = problem.as_problems, Progress(**loop["progress"])
        if progress.restarts > 1:
            problems = problems.take(loop["live"].new_zeros(progress.restarts))
        state = State(**loop["state"])
        admm = Admm(problems=problems, state=state, progress=progress, live=loop["live"])
    return AdmmRun(problem=problem, admm=admm, max_iter=max_iter, history=saved["history"])
