"""What a fit asks of a phase."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torchl01.solver.methods.base import Rules
from torchl01.solver.methods.descent import Descent
from torchl01.solver.problem import Problem
from torchl01.solver.scan import Scan
from torchl01.solver.state import State


def sigma_for(band: float, C: float) -> float:
    return 2 * C / band**2


def band_at(sigma: float, C: float) -> float:
    return math.sqrt(2 * C / sigma)


def is_soft(problem: Problem, state: State) -> bool:
    """Whether σ has reached the limit that a ridge sets. The step's penalty is then the loss."""
    return state.sigma >= problem.largest_sigma


@dataclass
class Phase:
    """Its fields are plain values, and saved by name: give a new one a default."""

    name: ClassVar[str]
    """In the history."""

    def rules(self, problem: Problem, state: State) -> Rules:
        """How the next iteration is to scan and to solve."""
        raise NotImplementedError

    def review(self, problem: Problem, state: State, found: Scan) -> "Phase | None":
        """Judge the point just scanned. Return a phase to scan anew for, or None to go on."""
        return None

    def advance(self, problem: Problem, state: State, found: Scan, descent: Descent) -> "Phase":
        """Update the multipliers and σ after a step, and return the phase of the next."""
        raise NotImplementedError


@dataclass
class Done(Phase):
    name = "done"
    violation: float = 0.0
    """The largest shortfall of a kept row."""
