"""The guide's judgement of the labels, in the user's rows and classes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.beliefs import Beliefs
from torchl01.solver.inputs import TrainingSet


@dataclass(frozen=True)
class Verdict:
    """On this rank's rows as they were given. Those left out of the fit have NaN."""

    log_right: Tensor
    """The log of the probability that the label is right."""
    suspects: Tensor
    """The rows whose features speak for another class than their label."""
    suggested: Tensor
    """For each of those, the likeliest true class other than its label."""
    noise: Tensor
    """(true, given): the share of each class that gets each label, over all ranks."""
    doubt: Tensor | None = None
    """The probability that the guide leaves, on average, to classes other than its choice."""
    copies: Tensor | None = None
    """For each row that has copies, the first of them, counting all ranks' rows; otherwise -1.
    None if no copies were found."""


def verdict_of(
    beliefs: Beliefs, data: TrainingSet, doubt: Tensor, copies: Tensor | None
) -> Verdict:
    """`copies` is what `find_copies` gives."""
    rows = (beliefs.lead < 0).nonzero()[:, 0]
    suspects, suggested = data.given(rows), data.present[beliefs.other[rows]]
    # A suspect's margin in an audit is this, and must stay negative and finite.
    limits = torch.finfo(torch.float32)
    log_right = beliefs.log_right.float().clamp(limits.min, -limits.tiny)
    if data.own is not None:
        mine = (suspects >= data.own.start) & (suspects < data.own.stop)
        suspects, suggested = suspects[mine] - data.own.start, suggested[mine]
    noise = torch.eye(data.num_classes, dtype=torch.float32, device=rows.device)
    counts = beliefs.counts.clone()
    counts.diagonal().add_(1e-6)
    noise[data.present[:, None], data.present] = (counts / counts.sum(1, keepdim=True)).float()
    return Verdict(
        log_right=_for_given_rows(log_right, data, torch.nan),
        suspects=suspects.to(data.device),
        suggested=suggested.to(data.device),
        noise=noise.to(data.device),
        doubt=doubt.float().to(data.device),
        copies=None if copies is None else _for_given_rows(_as_given(copies, data), data, -1),
    )


def _as_given(first: Tensor, data: TrainingSet) -> Tensor:
    """This rank's part of `first`, in the positions of the given rows, and -1 for a lone row."""
    ranks = data.ranks
    given = data.given(torch.arange(len(data.labels), device=first.device))
    given = ranks.concatenate(given + ranks.own_rows(data.given_rows).start)
    alone = torch.bincount(first)[first] == 1
    return given[first].masked_fill(alone, -1)[ranks.own_rows(len(data.labels))]


def _for_given_rows(values: Tensor, data: TrainingSet, missing: float) -> Tensor:
    if data.index is not None:
        values = values.new_full((data.given_rows,), missing).index_copy_(0, data.index, values)
    return (values if data.own is None else values[data.own]).to(data.device)
