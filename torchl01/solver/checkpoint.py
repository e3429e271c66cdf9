"""A fit in progress as tensors and plain values, in a form that outlasts changes to the solver.

`point` is the ADMM iterate and the rows in play, which any later solver can go on from. `phase` and
`cache` make the resumption exact: a reader ignores what it does not know of them.
"""

from dataclasses import fields
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from torchl01.solver.admm import AdmmRun
from torchl01.solver.batch.run import Progress
from torchl01.solver.phases.base import Done, Phase
from torchl01.solver.phases.finish import Finish
from torchl01.solver.phases.path import Path
from torchl01.solver.phases.restarts import Restarts
from torchl01.solver.phases.soft import RoughSteps, SoftFinish
from torchl01.solver.phases.start import Start
from torchl01.solver.problem import Problem
from torchl01.solver.state import BestPoint, State

Saved = dict[str, Any]

_POINT = {
    "model": "model",
    "sigma": "sigma",
    "keys": "keys",
    "shifts": "scaled_duals",
    "kept": "kept",
    "quota": "sample_per_class",
    "history": "history",
}
"""From each saved name to the field of `State` that it holds."""
_PHASES: dict[str, type[Phase]] = {
    "restarts": Restarts,
    "start": Start,
    "path": Path,
    "finish": Finish,
    "rough steps": RoughSteps,
    "soft finish": SoftFinish,
    "done": Done,
}


def save(run: AdmmRun) -> Saved:
    """Return what `restore` needs, in a form that loads with `weights_only=True`."""
    state = run.state
    return {
        "point": {saved: getattr(state, field) for saved, field in _POINT.items()},
        "best": None if state.best is None else state.best._asdict(),
        "phase": _save_phase(run.phase),
        "cache": state.cache,
    }


def restore(saved: Saved, problem: Problem, max_iter: int | None) -> AdmmRun:
    """Resume a saved run on the problem's device."""
    saved = tree_map_only(torch.Tensor, lambda tensor: tensor.to(problem.device), saved)
    state = State(
        **{field: saved["point"][name] for name, field in _POINT.items()},
        best=None if saved["best"] is None else BestPoint(**saved["best"]),
        cache=saved["cache"],
    )
    phase = _restore_phase(saved["phase"])
    return AdmmRun(problem=problem, state=state, phase=phase, max_iter=max_iter)


def _save_phase(phase: Phase) -> Saved:
    saved: Saved = {"kind": next(name for name, kind in _PHASES.items() if type(phase) is kind)}
    if isinstance(phase, Restarts):
        return saved | {"progress": phase.progress and phase.progress.as_plain()}
    for name, value in vars(phase).items():
        saved[name] = _save_phase(value) if isinstance(value, Phase) else value
    return saved


def _restore_phase(saved: Saved) -> Phase:
    kind = _PHASES[saved["kind"]]
    if kind is Restarts:
        return Restarts(progress=saved["progress"] and Progress.from_plain(saved["progress"]))
    known = {each.name for each in fields(kind)}
    values = {
        name: _restore_phase(value) if isinstance(value, dict) else value
        for name, value in saved.items()
        if name in known
    }
    return kind(**values)
