"""A phase sets the rules of each iteration, updates σ, and decides when the next phase begins."""

from dataclasses import dataclass
from typing import ClassVar

from torchl01.solver.methods.base import StepRules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.problem import Problem
from torchl01.solver.scan import Scan
from torchl01.solver.state import State


def at_ridge_limit(problem: Problem, state: State) -> bool:
    """Whether σ has reached the limit that a ridge sets. The step's penalty is then the loss."""
    return state.sigma >= problem.largest_sigma


@dataclass
class Phase:
    """A stage of a fit. Its fields are plain values and saved by name: give a new one a default."""

    name: ClassVar[str]
    """In the history."""

    def rules(self, problem: Problem, state: State) -> StepRules:
        """How the next iteration is to scan and to solve."""
        raise NotImplementedError

    def review(self, problem: Problem, state: State, scanned: Scan) -> "Phase | None":
        """Judge the point just scanned. Return a phase to scan anew for, or None to go on."""
        return None

    def advance(self, problem: Problem, state: State, scanned: Scan, descent: Descent) -> "Phase":
        """Update the multipliers and σ after a step, and return the phase of the next."""
        raise NotImplementedError


@dataclass
class Done(Phase):
    """The kept rows' SVM is solved."""

    name = "done"
    violation: float = 0.0
    """The largest shortfall of a kept row."""
