"""Choosing the constraints that an iteration watches: the active ones, with room to move."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.data.folds import GOLDEN_RATIO
from torchl01.linalg.products import add_along
from torchl01.solver.margins import all_keys
from torchl01.solver.problems import Problems
from torchl01.solver.scan import Part, Scan

SLACK = 0.3
"""How far outside its margin a constraint is watched: about as far as an iteration moves it."""


class WorkingSet(NamedTuple):
    """Some constraints of each problem. The tensors are (problems, constraints)."""

    keys: Tensor
    weights: Tensor
    """What multiplies each one's penalty σ. It is 0 for one that only fills the tensors up."""
    multipliers: Tensor
    expected_active: Tensor
    """A mask of those that are violated or have a multiplier."""


def everything(scan: Scan, *, weights: Tensor) -> WorkingSet:
    """Return all constraints. Choosing among few would cost more than it saves, and a wait."""
    problems = scan.problems
    keys = all_keys(problems.labels, problems.width)
    (part,) = scan.parts()
    shortfalls, multipliers = part.shortfalls.flatten(1), _dense_multipliers(scan, part)
    weights = weights.gather(1, keys // problems.width)
    weights = weights * (shortfalls.gather(1, keys) > -torch.inf)
    return WorkingSet(keys, weights, multipliers.gather(1, keys), expected_active=weights > 0)


def near_the_margin(
    scan: Scan, *, weights: Tensor, slack: Tensor | float, max_rivals: int, max_rows: float
) -> WorkingSet:
    """Return the constraints that have a multiplier, or are violated or within `slack` of that.

    Args:
        scan: Of the current point.
        weights: (problems, rows); 0 for a row that is given up.
        slack: In margins.
        max_rivals: A row brings only so many of its worst, so that memory is linear in the rows.
        max_rows: If there are more rows, a sample of about so many stands for them.
    """
    problems = scan.problems
    owners = scan.keys // problems.width
    has_multiplier = add_along(torch.zeros_like(weights), owners, scan.multipliers) > 0
    near = ((scan.worst > -slack) | has_multiplier) & (weights > 0)
    if max_rows < problems.total_rows:
        weights = weights * _thinning(problems, near, max_rows)
        near &= weights > 0

    found = [_chosen(scan, part, near[:, part.rows], slack, max_rivals) for part in scan.parts()]
    keys, real, multipliers, active = (torch.cat(each, 1) for each in zip(*found, strict=True))
    return WorkingSet(
        keys=keys,
        weights=weights.gather(1, keys // problems.width) * real,
        multipliers=multipliers * real,
        expected_active=active & real,
    )


def _dense_multipliers(scan: Scan, part: Part) -> Tensor:
    """Return a part's multipliers, laid out as its flat shortfalls."""
    zeros = torch.zeros_like(part.shortfalls.flatten(1), dtype=scan.multipliers.dtype)
    return add_along(zeros, part.places, scan.multipliers[:, part.keys])


def _chosen(
    scan: Scan, part: Part, near: Tensor, slack: Tensor | float, max_rivals: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return a part's keys, which of them are watched, their multipliers, and the active ones."""
    shortfalls, multipliers = part.shortfalls, _dense_multipliers(scan, part)
    problems, _, width = shortfalls.shape
    held = multipliers > 0
    watched = (shortfalls.flatten(1) > -slack).view_as(shortfalls)
    if width > max_rivals + 1:
        watched &= shortfalls >= shortfalls.topk(max_rivals, sorted=False).values.amin(2, True)
    watched = ((watched | held.view_as(watched)) & near[..., None]).flatten(1)

    # Each problem is filled up to the longest list with its first constraints that are not watched.
    listed = watched
    if problems > 1:
        counts = watched.sum(1, keepdim=True)
        listed = watched | ((~watched).cumsum(1) <= counts.max() - counts)
    places = listed.flatten().nonzero().view(problems, -1)
    if problems > 1:
        places = places - torch.arange(problems, device=places.device)[:, None] * listed.shape[1]
    active = (shortfalls.flatten(1).gather(1, places) > 0) | held.gather(1, places)
    keys = places + part.rows.start * width
    return keys, watched.gather(1, places), multipliers.gather(1, places), active


def _thinning(problems: Problems, near: Tensor, max_rows: float) -> Tensor:
    """Return a factor on each row's weight that is 0 for all but about `max_rows` of the near rows.

    A rare class keeps its own part of them. Multiples of the golden ratio spread the rows evenly,
    and a larger sample includes a smaller one.
    """
    counts = problems.sum_by_class(near.double())
    shares = max_rows / counts.sum(1, keepdim=True).minimum(counts * problems.classes)
    shares = shares.clamp_max(1).gather(1, problems.labels)
    draws = torch.arange(near.shape[1], dtype=shares.dtype, device=shares.device)
    return (draws.mul_(GOLDEN_RATIO).frac_() < shares) / shares
