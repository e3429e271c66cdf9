"""How many labels are wrong, from a random sample that a person has checked.

No model of the labels can tell, since errors that follow a pattern look right to it. The review
page's `estimate.js` repeats `count_wrong`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor

Z = NormalDist().inv_cdf(0.95)
"""Standard errors on each side of a 90% interval."""
PRIOR_CHANGES = 16
"""Added to the changes between right and wrong along a sample, as if the ranking had not helped.
Without them, a sample that misses the few errors far down the ranking looks too precise."""
_MAX_STRAY = 2
"""Of the sample's spacings: how far `spread_sample` may put a row from its even place."""


@dataclass(frozen=True)
class Estimate:
    """A number of wrong labels, and its 90% interval."""

    wrong: float
    low: float
    high: float

    def __repr__(self) -> str:
        return (
            f"About {self.wrong:,.0f} wrong labels "
            f"(90% interval: {self.low:,.0f} to {self.high:,.0f})"
        )


def spread_sample(total: int, count: int, seed: int) -> Tensor:
    """Draw `count` of the places 0 to total - 1, evenly along them, in a random order.

    Every place has the same chance. So the sample needs no weights, whether it counts wrong labels,
    scores a model or validates one, and any start of it is a random sample too.
    """
    generator = torch.Generator().manual_seed(seed)
    jitter = torch.rand(total, generator=generator, dtype=torch.float64, device="cpu")
    # Shuffling among neighbours gives far more possible samples than there are starts.
    order = (torch.arange(total, device="cpu") + jitter * total / count).argsort()
    start = torch.randint(total, (), generator=generator, device="cpu")
    steps = torch.randperm(count, generator=generator, device="cpu")
    return order[(start + steps * total) // count]


def is_spread(places: Tensor, total: int) -> bool:
    """Whether some ascending places lie as evenly as a whole `spread_sample`."""
    spacing = total / len(places)
    even = (torch.arange(len(places), device=places.device) + 0.5) * spacing
    return bool((places - even).abs().max() <= _MAX_STRAY * spacing)


def wilson_interval(share: float, rows: float) -> tuple[float, float]:
    """Return Wilson's 90% interval for a share that was seen among so many independent rows.

    It has the continuity correction, without which it would often cover less than it says.
    """
    pull = Z**2 / rows

    def bound(side: int) -> float:
        moved = min(max(share + side / (2 * rows), 0), 1)
        half_width = math.sqrt(pull * moved * (1 - moved) + pull**2 / 4)
        return (moved + pull / 2 + side * half_width) / (1 + pull)

    return max(bound(-1), 0), min(bound(1), 1)


def count_wrong(wrong: Sequence[bool], total: int, *, spread: bool) -> Estimate:
    """Estimate the wrong labels among `total` rows, from which of a sample's are `wrong`.

    If the sample is `spread` along a ranking, and comes in that order, it is more precise by as
    much as neighbours in it agree more often than any two of its rows.
    """
    count, found = len(wrong), sum(wrong)
    if count >= total:
        return Estimate(wrong=found, low=found, high=found)
    share = found / count
    variance_ratio = 1 - count / total  # To that of `count` independent rows.
    if spread:
        changes = sum(one != other for one, other in pairwise(wrong))
        by_chance = 2 * count * share * (1 - share)
        variance_ratio *= min((changes + PRIOR_CHANGES) / (by_chance + PRIOR_CHANGES), 1)
    low, high = wilson_interval(share, count / variance_ratio)
    return Estimate(
        wrong=share * total,
        low=max(low * total, found),
        high=min(high * total, total - (count - found)),
    )
