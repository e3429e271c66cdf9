"""What a training run knows of each label, and how that joins the label model's view.

A backbone learns its wrong labels, and then held-out rows no longer show them. So there are up to
four judges: the label model before training, the loss's layer at earlier fits, that layer now, and
the label model now. Their opinions are averaged, each by its judge's skill.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchl01.data.training_set import TrainingSet
from torchl01.linalg.products import scatter_sum
from torchl01.noise.layer_posterior import LayerVerdict
from torchl01.noise.posterior import Posterior
from torchl01.noise.settings import EvidenceSettings

OPINION_SIZE = 4
"""An opinion of a row is its weight times: the log-odds that its label is right, its lead, its
hinge, and 1. So opinions are averaged by adding them, and dividing by the last entry."""


def skill_of(posterior: Posterior, data: TrainingSet) -> Tensor:
    """Return how far above chance the judge predicts the labels, from 0 to 1: Cohen's kappa."""
    hits = torch.stack([torch.ones_like(posterior.lead), posterior.lead > 0], 1).double()
    sizes, agreeing = data.ranks.sum(scatter_sum(data.labels, hits, len(data.present))).T
    chance = (sizes / sizes.sum()).square().sum()
    return ((agreeing.sum() / sizes.sum() - chance) / (1 - chance)).clamp_min(0).float()


def opinion_of(posterior: Posterior, data: TrainingSet, settings: EvidenceSettings) -> Tensor:
    """Return a judge's (rows, OPINION_SIZE) opinions."""
    logs = posterior.log_prob_correct.float()
    logits = torch.stack([logs - (-logs.expm1()).log(), posterior.lead.float()], 1)
    bounded = settings.max_logits * (logits / settings.max_logits).tanh()
    entries = torch.cat([bounded, posterior.hinge.float()[:, None]], 1)
    return skill_of(posterior, data).clamp_min(1e-6) * nn.functional.pad(entries, (0, 1), value=1.0)


@dataclass(frozen=True, kw_only=True)
class RunEvidence:
    """The run's view of the rows of one training set."""

    layer: LayerVerdict
    layer_opinion: Tensor
    remembered: Tensor
    """The sum of the earlier judges' opinions: 0 for a row that they did not see."""
    settings: EvidenceSettings

    def posterior(self, data: TrainingSet, own: Posterior | None = None) -> Posterior:
        """Average the judges, among them the label model if its `own` posterior is given."""
        total = self.layer_opinion + self.remembered
        if own is not None:
            total += opinion_of(own, data, self.settings)
        log_odds, lead, hinge = (total[:, :-1] / total[:, -1:]).T
        latest = own or self.layer.posterior
        # A wrong label counts for the likeliest other class.
        prob_correct, classes = log_odds.sigmoid(), len(data.present)
        cells = torch.cat([data.labels, latest.alternative.long()]) * classes + data.labels.repeat(
            2
        )
        counts = scatter_sum(cells, torch.cat([prob_correct, 1 - prob_correct]), classes**2)
        return replace(
            latest,
            log_prob_correct=nn.functional.logsigmoid(log_odds),
            lead=lead,
            hinge=hinge,
            counts=data.ranks.sum(counts).view(classes, classes),
        ).trusting(data.checked)
