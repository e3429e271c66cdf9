"""The ADMM loop. Every fit runs this one: a single problem is a batch of one, or of its restarts.

An iteration chooses a working set, takes some steps on it, and scans all rows. The first iterations
walk the path, in `path.py`, and the others are those of `finish.py`. Rows that have their own costs
need no path. A problem that is solved leaves the batch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.solver import finish, path, schedule, start
from torchl01.solver.iteration import Progress, scanned, with_best
from torchl01.solver.methods.choice import is_small, whole_factor_cost
from torchl01.solver.problems import FLOAT32_TOL, Problems
from torchl01.solver.scan import Scan
from torchl01.solver.state import State

MAX_ITER = 500
"""Unless the user gives one. A usual fit takes under twenty."""
_MAX_FIRST_SIGMA = 1000.0
"""For rows with their own costs. A usual ridge holds σ far below it."""


@dataclass(kw_only=True)
class Admm:
    """A run of the loop, an iteration at a time."""

    problems: Problems
    state: State
    progress: Progress
    live: Tensor
    """The places of the problems that are still on the path, or in the finish still unsolved."""

    def __post_init__(self) -> None:
        self._at: tuple[Scan, State] | None = None
        """The live problems' scan and state, unless they are yet to be taken."""

    @classmethod
    def begin(cls, problems: Problems, model: Tensor | None = None, *, among: int = 1) -> "Admm":
        """Begin cold, or one problem from a model. `among` counts those of the whole call."""
        if model is not None and problems.width > 1:
            model = model - model.mean(1, keepdim=True)
        sigma = problems.capped(torch.full_like(problems.C, _MAX_FIRST_SIGMA))
        if problems.has_own_costs:
            progress = Progress(pace=None, samples=model is None and not is_small(problems))
            model = None if model is None else start.at_its_best_scale(problems, model, sigma)
        elif model is not None and (model := start.warm_model(problems, model)) is not None:
            progress = Progress(pace="warm", samples=True)
        elif is_small(problems):
            pace, restarts = schedule.effort_for(whole_factor_cost(problems), among)
            progress = Progress(pace=pace, restarts=restarts)
        else:
            progress = Progress(pace="large", samples=True)
        progress.exact = problems.solved_tol < FLOAT32_TOL or problems.feature_map.badly_scaled

        state = State.at(
            start.cold_model(problems) if model is None else model,
            sigma=sigma,
            kept=problems.costs > 0,
        )
        if progress.pace == "warm":
            state, kept = with_best(scanned(problems, state, exact=progress.exact), state, progress)
            state = state._replace(kept=kept)
        live = torch.arange(len(problems) * progress.restarts, device=problems.C.device)
        if progress.restarts > 1:
            originals = live // progress.restarts
            problems, state = problems.take(originals), state.take(originals)
            if among > 1:  # Copies then cost in full, so they share the convex start of the first.
                live = live[:: progress.restarts]
        return cls(problems=problems, state=state, progress=progress, live=live)

    @property
    def on_path(self) -> bool:
        return self.progress.stage < len(schedule.stages_of(self.progress.pace))

    @property
    def done(self) -> bool:
        return not len(self.live)

    @torch.inference_mode()  # Each operation then costs less, and a step is mostly their overhead.
    def iterate(self, max_iter: int = MAX_ITER) -> str:
        """Take one iteration on the live problems, and return the name of its phase.

        A problem leaves after `max_iter` of its own, solved or not.
        """
        progress, all_live = self.progress, len(self.live) == len(self.problems)
        scan, state = self._at or self._scan_live_problems(all_live)
        self._at = None
        if self.on_path:
            phase = "path" if progress.stage else "start"
            scan, state = path.walk(scan, state, progress, self.live[:, None] % progress.restarts)
            progress.stage += 1
        else:
            phase = "finish"
            scan, state = finish.iterate(scan, state, progress)
        progress.iterations += 1
        state = state._replace(iterations=state.iterations + 1)
        self.state = state if all_live else self.state.put(self.live, state)

        if phase == "finish":
            leaving = self._may_leave() | (self.state.iterations[:, 0] >= max_iter)
            self.live = self.live[~leaving[self.live]]
        elif phase == "start":
            if not all_live:
                self.state = self.state.take(self.live.repeat_interleave(progress.restarts))
            self.live = (~self.state.solved[:, 0]).nonzero()[:, 0]
        path_ends = self.done or not self.on_path or progress.iterations >= max_iter
        if phase != "finish" and path_ends:
            progress.stage = len(schedule.stages_of(progress.pace))
            # The restarts that keep every row would all end alike, so the first stands for them.
            resting = self.state.solved.view(-1, progress.restarts)
            repeats = (resting & (resting.cumsum(1) > 1)).flatten()
            self.state = finish.begin(self.problems, self.state, progress)
            self.live = ((self.state.iterations[:, 0] < max_iter) & ~repeats).nonzero()[:, 0]
        elif len(self.live) == len(state.solved) and (all_live or phase != "start"):
            self._at = scan, state
        return phase

    def _may_leave(self) -> Tensor:
        """Mark the solved problems, and the slow restarts of one that another has solved."""
        solved = self.state.solved.view(-1, self.progress.restarts)
        if self.progress.finish_iterations >= finish.SLOW_ITERATIONS:
            solved = solved.any(1, keepdim=True).expand_as(solved)
        return solved.flatten()

    def _scan_live_problems(self, all_live: bool) -> tuple[Scan, State]:
        problems, state = self.problems, self.state
        if not all_live:
            problems, state = problems.take(self.live), state.take(self.live)
        exact = self.progress.exact or (is_small(problems) and not self.on_path)
        return scanned(problems, state, exact=exact), state

    def leaders(self) -> Tensor:
        """Return the place of each problem's best restart: a solved one, if there is any."""
        state, restarts = self.state, self.progress.restarts
        objectives = state.best_objective.view(-1, restarts)
        if not self.on_path:
            solved = state.solved.view(-1, restarts)
            of_solved = state.objective.view(-1, restarts).where(solved, torch.inf)
            objectives = of_solved.where(solved.any(1, keepdim=True), objectives)
        places = objectives.argmin(1)
        return places + torch.arange(len(places), device=places.device) * restarts
