"""The fitted label model: a blend of a noise-aware softmax and its linear discriminant."""

from dataclasses import dataclass

from torch import Tensor

from torchl01.noise.clipped_rows import ClippedRows
from torchl01.noise.settings import NoiseSettings
from torchl01.noise.softmax import class_posterior, softmax
from torchl01.noise.weighted_rows import WeightedRows


@dataclass(frozen=True, kw_only=True)
class LabelModel:
    """The model as fitted on all rows, with what its search saw on held-out ones."""

    clipped: ClippedRows
    coefficients: Tensor
    """(classes, columns + 1). Its scores are logits of the true class."""
    log_prior: Tensor
    """(classes,): of the given labels."""
    C: float
    noise: Tensor | None
    """(1, true, given): the noise matrix that the softmax assumed; None if it did best without."""
    scores: dict[float, float]
    """The held-out mean log-likelihood of each C that was tried."""
    sample: WeightedRows
    """The rows that the search read."""
    held_rows: Tensor
    """The places among those of the ones that it held out."""
    held_logits: Tensor
    """(classes, held-out rows), from the folds' models, less the log prior."""
    stretch: float
    """The factor by which the softmax's scores had to grow to be calibrated."""
    holds_out_every_row: bool
    foreign_shares: Tensor
    """(classes,): the share of each label's rows that seems to belong to other classes."""
    settings: NoiseSettings

    def probabilities(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (classes, rows) P(true class), before and after seeing the label."""
        prior = softmax(logits)
        return prior, class_posterior(prior, None if self.noise is None else self.noise[0], labels)
