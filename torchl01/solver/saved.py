"""A fit in progress as tensors and plain values, in a form that outlasts changes to the solver.

`point` is the ADMM iterate and the rows in play, which any later solver can go on from. `phase` and
`cache` make the resumption exact: a reader ignores what it does not know of them.
"""

from dataclasses import fields
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from torchl01.solver.fit import Fit
from torchl01.solver.phases.base import Done, Phase
from torchl01.solver.phases.finish import Finish
from torchl01.solver.phases.guided import GuidedPath, ScreenedFinish
from torchl01.solver.phases.path import Path
from torchl01.solver.phases.start import Start
from torchl01.solver.problem import Problem
from torchl01.solver.state import Best, State

Saved = dict[str, Any]

_POINT = ("model", "sigma", "keys", "shifts", "kept", "guided", "quota", "screen", "history")
_PHASES: dict[str, type[Phase]] = {
    "start": Start,
    "path": Path,
    "guided path": GuidedPath,
    "finish": Finish,
    "screened finish": ScreenedFinish,
    "done": Done,
}


def save(fit: Fit) -> Saved:
    state = fit.state
    return {
        "point": {name: getattr(state, name) for name in _POINT},
        "best": state.best and state.best._asdict(),
        "phase": _described(fit.phase),
        "cache": state.factor,
    }


def restore(saved: Saved, problem: Problem, max_iter: int | None) -> Fit:
    saved = tree_map_only(torch.Tensor, lambda tensor: tensor.to(problem.device), saved)
    best = saved["best"] and Best(**saved["best"])
    state = State(**saved["point"], best=best, factor=saved["cache"])
    if not state.guided:
        state.screen = None  # Earlier releases screened these fits too.
    return Fit(problem, state, _phase(saved["phase"]), max_iter)


def _described(phase: Phase) -> Saved:
    kind = next(name for name, each in _PHASES.items() if type(phase) is each)
    values = {k: _described(v) if isinstance(v, Phase) else v for k, v in vars(phase).items()}
    return {"kind": kind, **values}


def _phase(saved: Saved) -> Phase:
    kind = _PHASES[saved["kind"]]
    values = {each.name: saved[each.name] for each in fields(kind) if each.name in saved}
    return kind(**{k: _phase(v) if isinstance(v, dict) else v for k, v in values.items()})


def from_flat(old: Saved) -> Saved:
    """From the single record that the optimizer's formats 1 and 2 hold."""
    guided, steps, kind = old.get("rows_given", False), old["phase_steps"], old["phase"]
    path = {name: old[name] for name in ("growth", "rounds", "discount", "norm")}
    path["kind"] = "guided path" if guided else "path"
    screened = "screened " * (old["screen"] is not None)
    phases = {
        "start": {"kind": "start", "then": path, "steps_left": Start.steps_left - steps},
        "path": path | {"steps": steps},
        "finish": {"kind": f"{screened}finish", "steps": steps, "moved": old["violation"]},
        "done": {"kind": "done", "violation": old["violation"]},
    }
    best = {name: old[f"best_{name}"] for name in ("kept", "mixture", "objective")}
    return {
        "point": {name: old.get(name) for name in _POINT} | {"guided": guided},
        "best": None if guided or old["best"] is None else best | {"model": old["best"]},
        "phase": phases[kind] | {"residual": old["residual"]},
        "cache": {},
    }
