"""The batched ADMM loop: the stages of the path, and then those of the finish."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl01.solver.batch import finish, path
from torchl01.solver.batch.finish import Iterate, Review
from torchl01.solver.batch.path import Best, Stage
from torchl01.solver.batch.problems import Problems, Tree, as_dtype, map_tensors, take
from torchl01.solver.batch.steps import Point
from torchl01.solver.batch.systems import FeatureSide, GramSide
from torchl01.solver.settings import SolverSettings


class Rounds(NamedTuple):
    """How each problem runs each round of the path. Each is (problems, rounds)."""

    opening_bands: Tensor
    last_bands: Tensor
    discounts: Tensor
    """The multiple of C at which a row is given up."""

    @classmethod
    def usual(cls, problems: Problems, settings: SolverSettings) -> "Rounds":
        bands = torch.cat([torch.full_like(problems.C, b) for b in settings.batch.opening_bands], 1)
        rivals = problems.by_row(problems.targets).shape[1]
        bands = bands * (settings.start.opening_band(rivals) / settings.start.cold_band)
        # The band should end up holding about as many rows as a solution has support vectors.
        rows = (problems.weights > 0).sum(1, keepdim=True).to(bands.dtype)
        per_row = problems.system.zero_model().shape[1] / rows
        last = (settings.batch.last_band_factor * per_row).clamp(*settings.batch.last_bands)
        return cls(bands, last.expand_as(bands), torch.ones_like(bands))


@dataclass(kw_only=True)
class Progress:
    """All that changes in a run. Each tensor but `live` has a row for every problem."""

    stage: int
    """How many stages are behind it."""
    live: Tensor
    """The problems that are still on the path, or in the finish still unsolved."""
    iterate: Iterate
    best: Best
    review: Review
    iterations: Tensor
    """How many stages each problem took part in."""
    near: int = 0
    """The largest `Review.near` of the live problems."""

    @classmethod
    def at_the_start(cls, problems: Problems) -> "Progress":
        model, kept = problems.system.zero_model(), torch.zeros_like(problems.labels).bool()
        unknown, nothing = torch.full_like(problems.C, torch.inf), problems.labels[:, 0] * 0
        scaled_duals = torch.zeros_like(problems.targets)
        return cls(
            stage=0,
            live=torch.arange(len(model), device=model.device),
            iterate=Iterate(model, scaled_duals, problems.C, kept),
            best=Best(model, kept, unknown),
            review=Review(nothing.bool(), unknown[:, 0], unknown[:, 0], unknown[:, 0], nothing),
            iterations=nothing,
        )

    def as_plain(self) -> dict[str, Any]:
        """Return it as tensors and plain values."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
        }

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> "Progress":
        """The inverse of `as_plain`."""
        kinds = {"iterate": Iterate, "best": Best, "review": Review}
        return cls(**saved | {name: kind(*saved[name]) for name, kind in kinds.items()})


@dataclass(kw_only=True)
class BatchRun:
    """A run of the loop on a batch, a stage at a time. A stage waits at most once."""

    problems: Problems
    rounds: Rounds
    progress: Progress
    tol: float
    settings: SolverSettings

    @cached_property
    def path_stages(self) -> list[Stage]:
        return path.stages_of(self.settings.batch)

    @cached_property
    def _path_problems(self) -> Problems:
        """The path only chooses rows, so float32 will do, but not for a Gram matrix or far rows."""
        system = self.problems.system
        if isinstance(system, GramSide):
            return self.problems
        if (
            isinstance(system, FeatureSide)
            and torch.stack(system.matrix.aminmax()).abs().max()
            > self.settings.batch.max_float32_entry
        ):
            return self.problems
        return as_dtype(self.problems, torch.float32)

    @property
    def on_path(self) -> bool:
        return self.progress.stage < len(self.path_stages)

    @property
    def phase_name(self) -> str:
        """What the next stage belongs to: "start", "path" or "finish"."""
        if not self.on_path:
            return "finish"
        return "start" if self.path_stages[self.progress.stage].convex else "path"

    @property
    def done(self) -> bool:
        last = len(self.path_stages) + len(self.settings.batch.finish_steps)
        return self.progress.stage >= last or not len(self.progress.live)

    @torch.inference_mode()  # Each operation then costs less, and a step is mostly their overhead.
    def advance(self) -> int:
        """Run the next stage on the live problems, and return its number of steps."""
        progress = self.progress
        progress.iterations = self._merged(progress.iterations, self._live(progress.iterations) + 1)
        return self._walk(self.path_stages[progress.stage]) if self.on_path else self._finish()

    def walk_path(self) -> None:
        """Run the stages of the path alone, for a caller that finishes the problems itself."""
        while self.on_path:
            self.advance()

    def _walk(self, stage: Stage) -> int:
        """Run a stage of the start or the path, and remember the best points."""
        progress, problems = self.progress, self._live(self._path_problems)
        point = self._point_after(stage, problems)
        found = as_dtype(path.at_its_best_scale(problems, point, self.settings), torch.float64)
        best = self._live(progress.best)
        best = found.where(found.objective < best.objective, best)
        iterate = Iterate(point.model, point.scaled_duals, point.sigma, found.kept)
        progress.iterate = self._merged(progress.iterate, as_dtype(iterate, torch.float64))
        progress.stage += 1

        if stage.round or stage.steps.start:  # A problem that will rest has shown it by then.
            progress.best = self._merged(progress.best, best)
        else:
            resting = path.is_at_rest(problems, point, self.settings)
            model = found.model * self.settings.batch.rest_shrink
            with_all_rows = found._replace(model=model, kept=torch.ones_like(best.kept))
            progress.best = self._merged(progress.best, with_all_rows.where(resting, best))
            progress.live = progress.live[~resting[:, 0]]

        if not (self.on_path and len(progress.live)):
            progress.stage = len(self.path_stages)
            progress.live = torch.arange(len(self.problems.C), device=progress.live.device)
        return len(stage.steps)

    def _point_after(self, stage: Stage, problems: Problems) -> Point:
        """Take a stage's steps: from the last iterate, or in a new round from the best point."""
        dtype, settings = problems.targets.dtype, self.settings.batch
        model, scaled_duals = as_dtype(self._live(self.progress.iterate[:2]), dtype)
        if stage.round and not stage.steps.start:
            model = self._live(self.progress.best.model).to(dtype)
            scaled_duals = torch.zeros_like(scaled_duals)
        opening_band, last_band, discount = (
            each[:, stage.round, None].to(dtype) for each in self._live(self.rounds)
        )
        if stage.convex:
            band = opening_band / discount.sqrt()
            return path.start(problems, model=model, stage=stage, band=band, settings=settings)
        return path.walk(
            problems,
            model=model,
            scaled_duals=scaled_duals,
            stage=stage,
            opening_band=opening_band,
            last_band=last_band,
            discount=discount,
            settings=settings,
        )

    def _finish(self) -> int:
        progress, settings = self.progress, self.settings
        begins = progress.stage == len(self.path_stages)
        if begins:
            progress.iterate = finish.begin(self.problems, progress.best, settings)
        problems, iterate = self._live((self.problems, progress.iterate))
        steps = settings.batch.finish_steps[progress.stage - len(self.path_stages)]
        iterate = finish.advance(
            problems, iterate, steps=steps, near=progress.near, settings=settings
        )
        iterate, review = finish.review(problems, iterate, tol=self.tol, settings=settings)
        if begins or problems.ridge is not None:  # Only a ridge changes the kept rows.
            constant = finish.keeps_one_class(problems, iterate.kept)
            review = review._replace(solved=review.solved | constant)
        progress.iterate, progress.review = self._merged(
            (progress.iterate, progress.review), (iterate, review)
        )

        unsolved = ~review.solved
        count, progress.near = torch.stack(
            [unsolved.sum(), (review.near * unsolved).max()]
        ).tolist()
        progress.live = progress.live[review.solved.int().argsort(stable=True)[:count]]
        progress.stage += 1
        return steps

    def _objectives(self) -> Tensor:
        """Each problem's objective once it is solved, and until then that of its best point."""
        review = self.progress.review
        return review.objective.where(review.solved, self.progress.best.objective[:, 0])

    def leader(self) -> Tensor:
        """Return the (1,) position of the problem whose objective is lowest."""
        return self._objectives().argmin(0, keepdim=True)

    @torch.inference_mode()
    def figures(self) -> Tensor:
        """Return the leader's σ, objective, active constraints, stationarity and gap. No wait."""
        leader = self.leader()
        iterate, review, objective = take(
            (self.progress.iterate, self.progress.review, self._objectives()), leader
        )
        if self.progress.stage <= len(self.path_stages):
            active, stationarity, gap = path.residuals(take(self.problems, leader), *iterate[:3])
        else:
            active, stationarity, gap = (
                (iterate.scaled_duals > 0).sum(1),
                review.stationarity,
                review.gap,
            )
        return torch.cat([iterate.sigma[0], objective, active, stationarity, gap])

    def _all_live(self) -> bool:
        return len(self.progress.live) == len(self.problems.C)

    def _live(self, tree: Tree) -> Tree:
        """Return the live problems' part of each tensor."""
        return tree if self._all_live() else take(tree, self.progress.live)

    def _merged(self, whole: Tree, part: Tree) -> Tree:
        """Return each tensor with the live problems' part replaced."""
        if self._all_live():
            return part
        live = self.progress.live
        return map_tensors(lambda old, new: old.index_copy(0, live, new), whole, part)
