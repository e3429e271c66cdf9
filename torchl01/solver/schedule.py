"""How σ grows along the path, and how many restarts a problem gets.

A path begins with convex steps, whose band holds every row. Then come one or more rounds, in which
the band narrows. A later round opens it again, from the best point so far.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.solver.methods.choice import CALL_COST
from torchl01.solver.problems import Problems

MAX_RIVALS = 12
"""On the path, a row brings only its worst rivals."""
MAX_RESTARTS = 12
"""Up to so many cost little more than one, on a problem whose time is mostly calls."""
_MAX_COPIES = 96
"""Of all problems' restarts. Beyond this the calls are shared, and each copy costs in full."""
_COLD_BAND = 2.5
"""It holds every row of two classes, with room to move."""
_BAND_PER_RIVAL = 1.67
"""At w = 0 a row's shortfall has the norm √rivals, and the band is at least so many times that."""
_WARM_BAND = 0.45
"""As a share of the cold band. A wider one would forget the old model."""
_MIN_WARM_BAND = 1.75
"""A narrower one would give up rows just across the old boundary at once."""
_REOPENING = 0.75
"""Each round opens at this share of the last one's opening band, and gains about 1%."""
_LAST_BAND_FACTOR = 10
"""A round's last band is so many times the unknowns for each row."""
_LAST_BANDS = (0.05, 0.3)
"""Its range. A needlessly narrow one hurries the part of the path that decides."""
_RESTART_BANDS = (0.16, 0.8)
"""The range in which restarts reopen the band, as shares of the first."""
_RESTART_DISCOUNTS = (0.33, 2.25)
"""The range of the multiple of C at which a restart gives up a row."""


class Pace(NamedTuple):
    """How a path is walked."""

    rounds: tuple[int, ...]
    """The steps of each. Fewer end at worse local optima, and more gain little."""
    steps_per_iteration: int
    power: float
    """The band narrows slowly at first. Otherwise a rare class is given up before it is learnt."""
    last_band_share: float = 1.0


PACES = {
    "thorough": Pace(rounds=(32, 16, 16, 16), steps_per_iteration=8, power=2, last_band_share=0.7),
    "batch": Pace(rounds=(16, 16, 12), steps_per_iteration=8, power=1.25),
    "large": Pace(rounds=(18,), steps_per_iteration=2, power=1.25),
    "warm": Pace(rounds=(10,), steps_per_iteration=2, power=1),
}


class Stage(NamedTuple):
    """The steps of a round that one iteration takes. The convex start has none."""

    round: int
    steps: range


def stages_of(pace_name: str | None) -> list[Stage]:
    """Return the start and the stages of each round; or nothing, for a fit without a path."""
    if pace_name is None:
        return []
    pace, stages = PACES[pace_name], [Stage(0, range(0))]
    for number, total in enumerate(pace.rounds):
        size = pace.steps_per_iteration
        stages += [Stage(number, range(total)[at : at + size]) for at in range(0, total, size)]
    return stages


def effort_for(cost: float, problems: int) -> tuple[str, int]:
    """Return the pace and the restarts for so many small problems, whose step has this cost.

    Restarts are nearly free until a step on all of them takes as long as its calls.
    """
    restarts = max(min(MAX_RESTARTS, _MAX_COPIES // problems, int(CALL_COST / cost)), 1)
    return "thorough" if 2 * problems <= _MAX_COPIES else "batch", restarts


def sigma_for(band: Tensor | float, C: Tensor) -> Tensor:
    """Return the σ at which the band √(2C/σ) has this width."""
    return 2 * C / band**2


def opening_band(problems: Problems, *, warm: bool) -> float:
    """Return the band of the convex start and of the first step."""
    band = max(_COLD_BAND, _BAND_PER_RIVAL * math.sqrt(min(problems.classes - 1, MAX_RIVALS)))
    return max(_WARM_BAND * band, _MIN_WARM_BAND) if warm else band


def sigmas_and_bands(
    problems: Problems, *, pace_name: str, stage: Stage, restarts: Tensor
) -> tuple[Tensor, Tensor]:
    """Return σ and the squared band, by problem, at each step of a stage and after the last.

    `restarts`, (problems, 1), numbers the copies of each problem.
    """
    pace, C = PACES[pace_name], problems.C
    opening = torch.full_like(C, opening_band(problems, warm=pace_name == "warm"))
    if pace_name == "thorough":
        # Irrational strides leave no two restarts alike, and no large gap between them.
        places = (3 * restarts + stage.round).double()
        C = C * _within(_RESTART_DISCOUNTS, places * math.sqrt(3)).where(places > 0, 1)
        opening *= _within(_RESTART_BANDS, places * math.sqrt(2)) if stage.round else 1
    else:
        opening *= _REOPENING**stage.round

    # The band should end up holding about as many rows as a solution has support vectors.
    rows = problems.class_weights.sum(1, keepdim=True)
    last = (_LAST_BAND_FACTOR * problems.unknowns / rows).clamp(*_LAST_BANDS) * pace.last_band_share
    steps = torch.arange(stage.steps.start, stage.steps.stop + 1, dtype=C.dtype, device=C.device)
    progress = (steps / (pace.rounds[stage.round] - 1)) ** pace.power
    sigmas = problems.capped(sigma_for(opening * (last / opening) ** progress, C))
    return sigmas, 2 * C / sigmas


def _within(bounds: tuple[float, float], positions: Tensor) -> Tensor:
    """Map the positions' fractional parts into a range, on a logarithmic scale."""
    return bounds[0] * (bounds[1] / bounds[0]) ** positions.frac()
