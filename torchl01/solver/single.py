"""The run of the loop that solves one problem, with its history."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchl01.linalg.moments import working_dtype
from torchl01.solver import conversion
from torchl01.solver.admm import MAX_ITER, Admm
from torchl01.solver.fits import fits_of
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result, Status
from torchl01.solver.scan import Scan

_PROGRESS_DELAY_SECONDS = 3.0
_FIGURES = ("sigma", "objective", "working_set", "stationarity", "feasibility")


@dataclass(kw_only=True)
class AdmmRun:
    """A run on one problem, whole or an iteration at a time."""

    problem: Problem
    admm: Admm
    max_iter: int | None
    history: list[dict[str, Any]] = field(default_factory=list)
    _unread: list[Tensor] = field(default_factory=list)
    """The figures of the history's last lines, which stay on the device until they are needed."""

    @classmethod
    def begin(
        cls, problem: Problem, max_iter: int | None, model: Tensor | None = None
    ) -> "AdmmRun":
        """Begin to minimise the objective, cold or from a model."""
        return cls(problem=problem, admm=Admm.begin(problem.as_problems, model), max_iter=max_iter)

    @property
    def done(self) -> bool:
        return self.admm.done or len(self.history) >= (self.max_iter or MAX_ITER)

    @property
    def model(self) -> Tensor:
        """The current point, of the first restart if there are several."""
        return self.admm.state.model[:1]

    def shortfalls(self) -> Tensor:
        """Return each row's largest shortfall under `model`."""
        keys = self.admm.state.keys[:1, :0]
        return Scan(self.problem.as_problems, self.model, keys, keys.double(), exact=False).worst[0]

    def run(self, progress: bool | None = False) -> Result:
        """Iterate to the end. With `progress=None`, a slow fit shows a bar on a terminal."""
        hidden = None if progress is None else not progress
        with tqdm(
            desc="0/1 SVM",
            disable=True if self.problem.data.ranks.rank else hidden,
            delay=_PROGRESS_DELAY_SECONDS if progress is None else 0,
            leave=False,
        ) as bar:
            while not self.done:
                self.iterate()
                bar.set_postfix(phase=self.history[-1]["phase"], refresh=False)
                bar.update()
        return self.result()

    def iterate(self) -> None:
        """Take one iteration, and add its line to the history, unless the problem is solved."""
        if (admm := self.admm).done:
            return
        phase = admm.iterate(self.max_iter or MAX_ITER)
        self.history.append(
            {"iteration": len(self.history) + 1, "phase": phase, "steps": admm.progress.moves}
        )
        state, units = admm.state, self.problem.feature_map.scale**2
        active = admm.problems.ranks.sum((state.multipliers > 0).sum(1, keepdim=True))
        figures = [
            state.sigma / units,
            state.objective / units,
            active,
            state.stationarity,
            state.gap,
        ]
        table = torch.cat(figures, 1)
        self._unread.append(table[admm.leaders()] if admm.progress.restarts > 1 else table)

    def result(self) -> Result:
        """Return the current point if the fit goes on, or else the best that it has found."""
        if self._unread:
            table = torch.cat(self._unread).tolist()
            for line, figures in zip(self.history[-len(table) :], table, strict=True):
                line.update(zip(_FIGURES, figures, strict=True))
                line["working_set"] = int(line["working_set"])
            self._unread.clear()
        fits = fits_of(self.admm, dtype=working_dtype(self.problem.data.x), goes_on=not self.done)
        status = Status.MAX_ITER if self.done else Status.EARLY_STOPPED
        return conversion.make_result(self.problem, fits, list(self.history), status)
