"""The one record of what is known about a training set's labels."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchl01.data.training_set import TrainingSet

MARGIN_LOGITS = 4.5
"""The lead in logits that an SVM's margin of 1 stands for. Accuracy is flat from 4 to 6."""
MAX_LOGITS = 8.0
"""A lead that counts as sure. No opinion in a training run is surer, so that a model that has
memorised a row can be outvoted."""


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """Each row's class probabilities out of sample, and the noise.

    A probability for every row and class could take as much memory as the features. So a row keeps
    only what its readers need: that of its label, and the likeliest other class.
    """

    log_prob_correct: Tensor
    """(rows,): the log of the probability that the label is right; NaN for a row left out."""
    alternative: Tensor
    """(rows,): the likeliest true class other than the label."""
    lead: Tensor
    """(rows,): the label's logit less the best other, by the features alone."""
    hinge: Tensor
    """(rows,): the hinge loss of those logits, in margins and summed over the rivals."""
    noise: Tensor
    """(true, given): the share of each class that gets each label, over all ranks."""
    class_shares: Tensor
    """(classes,): the true classes' shares of the rows' weight."""
    expected_error: Tensor | None
    """How often the judge's best class is not the true one. Some earlier releases saved none."""
    noise_is_proven: bool = True
    """If not, no prediction may count on the disagreeing labels being wrong."""
    benefit_of_doubt: float = 0.0
    """Noise that is likely but not proven accuses no label: this has been added to each one's
    log-odds. A fit loses less by giving up a right label, and so takes it off again."""
    copies: Tensor | None = None
    """(rows,): the first of each row's copies, counting all ranks' rows, or -1 if it has none.
    None if no copies were found."""
    fractions: Tensor | None = None
    """(rows,): what multiplies a row's weight, so that each set of copies and each group counts
    once. None if there are neither."""

    @property
    def log_odds(self) -> Tensor:
        """(rows,): of each label being right, without the benefit of the doubt."""
        log_prob_wrong = (-self.log_prob_correct.expm1()).log()
        return self.log_prob_correct - log_prob_wrong - self.benefit_of_doubt

    @property
    def suspects(self) -> Tensor:
        """The rows for which the judge prefers another class to their label."""
        return (self.lead < 0).nonzero()[:, 0]

    def trusting(self, rows: Tensor | None) -> "Judgement":
        """Return the judgement in which the labels in a mask are right, and so no suspects."""
        if rows is None:
            return self
        return replace(
            self,
            log_prob_correct=self.log_prob_correct.masked_fill(rows, 0),
            lead=self.lead.clamp_min(0).where(rows, self.lead),
        )

    def for_given_rows(self, data: TrainingSet) -> "Judgement":
        """Convert from the rows and classes of a training set to those that this rank was given."""

        def spread(values: Tensor, missing: float) -> Tensor:
            return data.spread(values, missing)[data.own or slice(None)].to(data.device)

        # A suspect's margin in an audit is this, and must stay negative and finite.
        limits = torch.finfo(torch.float32)
        log_prob_correct = self.log_prob_correct.float().clamp(limits.min, -limits.tiny)
        noise = torch.eye(data.num_classes, dtype=torch.float32, device=self.noise.device)
        noise[data.present[:, None], data.present] = self.noise.float()
        shares = noise.new_zeros(len(noise)).index_copy_(0, data.present, self.class_shares.float())
        copies = self.copies
        if copies is not None:
            given = data.input_positions(torch.arange(len(copies), device=copies.device))
            given = data.ranks.concatenate(given + data.ranks.own_rows(data.input_rows).start)
            copies = spread(given[copies].masked_fill(copies < 0, -1), -1)
        assert self.expected_error is not None
        return replace(
            self,
            log_prob_correct=spread(log_prob_correct, torch.nan),
            alternative=spread(data.present.int()[self.alternative], -1),
            lead=spread(self.lead.float(), torch.nan),
            hinge=spread(self.hinge.float(), torch.nan),
            noise=noise.to(data.device),
            class_shares=shares.to(data.device),
            expected_error=self.expected_error.float().to(data.device),
            copies=copies,
            fractions=None if self.fractions is None else spread(self.fractions.float(), 0),
        )


def judge_rows(
    logits: Tensor, joint: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the first four fields of a `Judgement` for some rows.

    `logits` and `joint`, which is P(true class, given label), are (classes, rows).
    """
    labels = labels[None]
    others = joint.scatter(0, labels, 0.0)
    log_prob_correct = -(others.sum(0) / joint.gather(0, labels)[0]).log1p()
    deficits = (logits - logits.gather(0, labels)).scatter_(0, labels, -torch.inf)
    lead = -deficits.amax(0)
    hinge = deficits.div_(MARGIN_LOGITS).add_(1).clamp_min_(0).sum(0)
    return log_prob_correct, others.max(0).indices.int(), lead, hinge


def noise_of(counts: Tensor) -> Tensor:
    """Return the noise matrix of (true, given) counts. A class without any keeps its label."""
    counts = counts.clone()
    counts.diagonal().add_(1e-6)
    return counts / counts.sum(1, keepdim=True)
