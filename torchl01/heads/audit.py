"""Which labels a fit disagrees with."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Audit:
    """Rows whose label loses to another class, the most suspect first."""

    index: Tensor
    """The row's index in the data set."""
    given: Tensor
    suggested: Tensor
    margin: Tensor
    """The given label's score minus the suggested one's: negative; a kept row has 1 or more."""

    def __len__(self) -> int:
        return len(self.index)


def rank_suspects(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Misclassified rows, worst first, with their best classes and margins. -1 is no label."""
    best, suggested = scores.max(1)
    margins = scores.gather(1, labels.clamp_min(0)[:, None])[:, 0] - best
    rows = torch.nonzero((margins < 0) & (labels >= 0))[:, 0]
    rows = rows[margins[rows].argsort(stable=True)]
    return rows, suggested[rows], margins[rows]
