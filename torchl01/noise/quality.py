"""The label model's estimates, in the user's rows and classes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet
from torchl01.noise.posterior import Posterior


@dataclass(frozen=True, kw_only=True)
class LabelQuality:
    """How likely each of this rank's given labels is to be right, and what else it may be."""

    log_prob_correct: Tensor
    """(rows,): the log of the probability that the label is right; NaN for a row left out."""
    suspects: Tensor
    """The rows for which the label model prefers another class to their label."""
    suggested: Tensor
    """For each of those, the likeliest true class other than its label."""
    noise: Tensor
    """(true, given): the share of each class that gets each label, over all ranks."""
    expected_error: Tensor | None = None
    """The label model's expected error: the mean probability of the classes it does not pick."""
    copies: Tensor | None = None
    """For each row that has copies, the first of them, counting all ranks' rows; otherwise -1.
    None if no copies were found."""
    opinion: Tensor | None = None
    """Of the rows that count, if a training run is to remember it; see `evidence.py`."""


def label_quality_of(
    posterior: Posterior, data: TrainingSet, expected_error: Tensor, copies: Tensor | None
) -> LabelQuality:
    """Convert a posterior, and what `find_copies` gave, to the user's rows and classes."""
    rows = (posterior.lead < 0).nonzero()[:, 0]
    suspects, suggested = data.input_positions(rows), data.present[posterior.alternative[rows]]
    # A suspect's margin in an audit is this, and must stay negative and finite.
    limits = torch.finfo(torch.float32)
    log_prob_correct = posterior.log_prob_correct.float().clamp(limits.min, -limits.tiny)
    if data.own is not None:
        mine = (suspects >= data.own.start) & (suspects < data.own.stop)
        suspects, suggested = suspects[mine] - data.own.start, suggested[mine]
    return LabelQuality(
        log_prob_correct=_for_given_rows(log_prob_correct, data, torch.nan),
        suspects=suspects.to(data.device),
        suggested=suggested.to(data.device),
        noise=noise_matrix_of(posterior, data),
        expected_error=expected_error.float().to(data.device),
        copies=None if copies is None else _for_given_rows(_as_given(copies, data), data, -1),
    )


def noise_matrix_of(posterior: Posterior, data: TrainingSet) -> Tensor:
    """Return the (true, given) shares, for all of the user's classes."""
    counts = posterior.counts.clone()
    counts.diagonal().add_(1e-6)
    noise = torch.eye(data.num_classes, dtype=torch.float32, device=counts.device)
    noise[data.present[:, None], data.present] = (counts / counts.sum(1, keepdim=True)).float()
    return noise.to(data.device)


def _as_given(first: Tensor, data: TrainingSet) -> Tensor:
    """This rank's part of `first`, in the positions of the given rows, and -1 for a lone row."""
    ranks = data.ranks
    given = data.input_positions(torch.arange(len(data.labels), device=first.device))
    given = ranks.concatenate(given + ranks.own_rows(data.input_rows).start)
    alone = torch.bincount(first)[first] == 1
    return given[first].masked_fill(alone, -1)[ranks.own_rows(len(data.labels))]


def _for_given_rows(values: Tensor, data: TrainingSet, missing: float) -> Tensor:
    """Spread values over this rank's given rows, with `missing` for those that were left out."""
    if data.index is not None:
        values = values.new_full((data.input_rows,), missing).index_copy_(0, data.index, values)
    return (values if data.own is None else values[data.own]).to(data.device)
