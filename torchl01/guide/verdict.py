"""What the guide would make of each row's label, had it not seen that label.

A row moves its own scores by a multiple of its pull on the fit. The held-out rows have been scored
both with and without their labels, so they measure that multiple, and it is taken out for all rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchl01.guide.calibration import Scored, calibrate
from torchl01.guide.features import view_of
from torchl01.guide.models import softmax
from torchl01.guide.search import Guide, Plan, fit_guide
from torchl01.linalg.products import chunks, scatter_add
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import FeatureMap

_ROUNDS = 4
"""Of EM from the count of disagreements. At its end, people's errors near a boundary would all be
put down to overlapping classes, which no data can tell them from."""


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


def _pulls(guide: Guide, logits: Tensor, labels: Tensor) -> Tensor:
    """(2, classes, rows): each row's pull on the softmax and on the discriminant."""
    prior = guide.log_prior[:, None]
    shares, believed = guide.beliefs(logits + prior, labels)
    # A row is a larger part of a small class's mean.
    on_means = believed / (len(prior) * prior.exp())
    return torch.stack([believed - shares, on_means - on_means.mean(0)])


def _own_effect(guide: Guide, seen: Tensor, unseen: Tensor, labels: Tensor) -> Tensor:
    """By least squares, allowing for the sharper scores of a fit on more rows."""
    gram = seen.new_zeros(4, 4, dtype=torch.float64)
    for part in chunks(len(labels), len(seen), 1 << 18):
        others = torch.stack([seen[:, part], seen[:, part] - unseen[:, part]])
        terms = torch.cat([_pulls(guide, seen[:, part], labels[part]), others]).flatten(1).double()
        gram += terms @ terms.T
    gram = guide.view.ranks.sum(gram)
    # No term can be negative, so each subset of them is tried.
    used = torch.cartesian_prod(*[torch.arange(2, device=gram.device)] * 3)
    ridge = torch.diag(1e-6 * gram.diagonal()[:3] + 1e-6)
    matrices = gram[:3, :3] * used[:, None] * used[..., None] + ridge
    fits = torch.linalg.solve_ex(matrices, (gram[:3, 3] * used)[..., None]).result[..., 0]
    explained = (fits @ gram[:3, 3]).masked_fill((fits < 0).any(1), -1)
    return fits[explained.argmax()[None], :2][0].to(seen)


def judge(guide: Guide, data: TrainingSet) -> Verdict:
    sample, held, classes = guide.sample, guide.held_rows, len(data.present)
    model = guide.model.clone()
    model[:, -1] -= guide.log_prior
    model -= model.mean(0)
    logits, unseen = sample.view.scores(model), guide.held_logits - guide.held_logits.mean(0)
    seen = logits[:, held]
    effect = _own_effect(guide, seen, unseen, sample.labels[held])[:, None, None]
    doubt = 1 - softmax(seen.add_(guide.log_prior[:, None])).amax(0).mean()
    del seen

    def unsee(logits: Tensor, labels: Tensor) -> Tensor:
        return logits.sub_((_pulls(guide, logits, labels) * effect).sum(0))

    for part in chunks(len(sample.labels), classes, 1 << 19):
        unsee(logits[:, part], sample.labels[part])
    logits[:, held] = (logits[:, held] + unseen) / 2
    scored = Scored(logits[None], guide.log_prior, sample.labels, sample.weights, data.ranks)
    # What is left of a label in its scores would soften them, so they may only be sharpened.
    fitted = calibrate(scored, True, [1.0], _ROUNDS, least=1.0)

    log_right, counts = logits.new_empty(len(data.labels)), torch.zeros_like(fitted.smoothed)
    suggested = torch.empty_like(data.labels, dtype=torch.int32)

    def record(rows: Tensor | slice, logits: Tensor, joint: Tensor) -> None:
        labels = data.labels[rows][None]
        own = joint.gather(0, labels)[0]
        others = joint.scatter(0, labels, 0.0)
        log_right[rows] = -(others.sum(0) / own).log1p()
        loses = logits.gather(0, labels)[0] < logits.amax(0)
        suggested[rows] = others.max(0).indices.masked_fill_(~loses, -1).int()

    if sample.rows is not None:
        noise = fitted.smoothed / fitted.smoothed.sum(1, keepdim=True)
        for part, scores in guide.view.sweep(model):
            labels = data.labels[part]
            scores = unsee(scores, labels).mul_(fitted.scales.item()).add_(guide.log_prior[:, None])
            joint = softmax(scores).mul_(noise.index_select(1, labels))
            record(part, scores, joint)
            scatter_add(counts, labels, (joint / joint.sum(0)).T)
    for part in chunks(len(sample.labels), classes, 1 << 19):
        posterior = fitted.posterior[:, part]
        if sample.rows is None:
            scatter_add(counts, sample.labels[part], posterior.T)
        rows = part if sample.rows is None else sample.rows[part]
        record(rows, scored.logits(fitted.scales, part), posterior)
    return _as_given(data, log_right, suggested, data.ranks.sum(counts).T, doubt)


def judge_rows(features: FeatureMap, data: TrainingSet) -> Verdict:
    """Fit a guide only to hear it."""
    return judge(fit_guide(view_of(features, data), data, Plan()), data)


def _as_given(
    data: TrainingSet, log_right: Tensor, suggested: Tensor, counts: Tensor, doubt: Tensor
) -> Verdict:
    rows = (suggested >= 0).nonzero()[:, 0]
    suspects, suggested = data.given(rows), data.present[suggested[rows]]
    # A suspect's margin in an audit is this, and must stay negative and finite.
    limits = torch.finfo(torch.float32)
    log_right = log_right.float().clamp_(limits.min, -limits.tiny)
    if data.index is not None:
        log_right = log_right.new_full((data.given_rows,), torch.nan).index_copy_(
            0, data.index, log_right
        )
    if data.own is not None:
        mine = (suspects >= data.own.start) & (suspects < data.own.stop)
        suspects, suggested = suspects[mine] - data.own.start, suggested[mine]
        log_right = log_right[data.own]
    noise = torch.eye(data.num_classes, dtype=torch.float32, device=counts.device)
    counts.diagonal().add_(1e-6)
    noise[data.present[:, None], data.present] = (counts / counts.sum(1, keepdim=True)).float()
    fields = log_right, suspects, suggested, noise, doubt
    return Verdict(*(each.to(data.device) for each in fields))
