"""The solver as a torch optimizer, for people who write their own loop."""

import copy
from typing import Any

import torch

from torchl01 import compat
from torchl01.heads import stepping
from torchl01.heads.linear import L01SVMHead
from torchl01.solver.certificate import Residuals
from torchl01.solver.result import Status, warn_if_unusable

__all__ = ["L01ADMM"]

_FORMAT = 7


class L01ADMM(torch.optim.Optimizer):
    """Advances an `L01SVMHead`'s fit by one ADMM iteration for each `step`.

    Every step takes the whole training set, the same rows each time. The settings are the head's.
    Run until `done`, it gives what `head.fit` gives.
    """

    def __init__(self, head: L01SVMHead) -> None:
        if not stepping.can_step(head):
            raise TypeError("L01ADMM takes an L01SVMHead with method='path', not its parameters")
        super().__init__([head.weight, head.bias], {})
        self.head = head
        self._saved: dict[str, Any] | None = None

    @property
    def done(self) -> bool:
        """Whether the fit has ended, so that further steps change nothing."""
        return self._saved is not None and self._saved["done"]

    @property
    def status(self) -> Status | None:
        """That of the head's current point: "early_stopped" on the way, None before any step."""
        return Status(self._saved["status"]) if self._saved else None

    @property
    def residuals(self) -> Residuals | None:
        return Residuals(*self._saved["residuals"]) if self._saved else None

    def step(self, features: Any, labels: Any, sample_weight: Any = None) -> float:  # type: ignore[override]
        """Take one iteration, write its point to the head, and return its objective."""
        progress = self._saved["progress"] if self._saved else None
        if step := stepping.step(self.head, features, labels, sample_weight, progress):
            self.param_groups[0]["params"] = [self.head.weight, self.head.bias]
            self._saved = {
                "format": _FORMAT,
                "progress": step.progress,
                "done": step.done,
                "status": step.result.status.value,
                "residuals": list(step.result.residuals),
                "objective": step.result.objective,
            }
            if step.done:
                warn_if_unusable(step.result)
        assert self._saved is not None
        return self._saved["objective"]

    def reset(self) -> None:
        """Forget the fit in progress, so that the next step begins a new one."""
        self._saved = None

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "solver": copy.deepcopy(self._saved)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "solver" not in state_dict:
            raise ValueError("this state dict has no 'solver' entry: it was not saved by L01ADMM")
        saved = _in_current_format(copy.deepcopy(state_dict["solver"]))
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        self._saved = saved

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "head": self.head, "_saved": self._saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._saved = _in_current_format(self._saved)


def _in_current_format(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    if saved is None or saved["format"] == _FORMAT:
        return saved
    if saved["format"] > _FORMAT:
        raise ValueError(
            f"this state has format {saved['format']}, newer than {_FORMAT}: upgrade torchl01"
        )
    return compat.upgrade_optimizer(saved)
