"""The link between a head and the loss that trains its backbone."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchl01.data.arrays import as_tensor
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.heads.history import History
from torchl01.heads.records import FitRecord
from torchl01.noise.evidence import RunEvidence, judge_by_layer, opinion_of, skill_of

_FIRST_WEIGHT = 12.0
"""Of the opinion before training, which alone has memorised nothing. Accuracy is flat from half of
this to three times; audits are best up to here."""
_MIN_SKILL = 0.05
"""A layer with less has learnt nothing yet, or was trained on other features or classes."""


class RowNames(NamedTuple):
    """The data-set indices and the classes of all ranks' rows in one fit, on the CPU."""

    indices: Tensor
    labels: Tensor
    own: slice
    """Where this rank's are."""


def name_rows(indices: Any, data: TrainingSet, ranks: Ranks) -> RowNames:
    """Check `fit`'s `indices`, which default to positions. `ranks` are those that passed rows."""
    given = data.input_rows if data.own is None else data.own.stop - data.own.start
    given -= data.appended
    device, start = data.labels.device, ranks.own_rows(given).start
    with ranks.failing_together():
        if indices is None:
            indices = torch.arange(start, start + given, device=device)
        indices = as_tensor(indices, "indices").to(device)
        if indices.shape != (given,) or (indices.is_floating_point() and given):
            raise ValueError(f"indices must be {given} whole numbers, one for each row")
    indices = nn.functional.pad(indices.long(), (0, data.appended), value=-1)
    if data.own is not None:  # A kernel fit has gathered the rows.
        indices = ranks.concatenate(indices)
    own = torch.stack([data.select(indices), data.present[data.labels]])
    indices, labels = data.ranks.concatenate(own.T).cpu().T.contiguous()
    return RowNames(indices, labels, data.ranks.own_rows(len(data.labels)))


@dataclass(eq=False, kw_only=True)
class TrainingRun:
    """`L01Loss` makes one and gives it to its head, whose fits then read it and add to it."""

    layer: nn.Module
    """The loss's. Its `weight` is (classes, in_features + 1)."""
    history: History = field(default_factory=History.empty)
    trained: bool = False
    """Whether the backbone has learnt from the labels."""
    maturity: Tensor = field(default_factory=lambda: torch.zeros((), device="cpu"))
    """How much the features differed between rows at the first step: near 0 for a new network's,
    and up to 1 for a pretrained one's. The opinion before training counts in proportion."""

    is_refitted: bool = False
    """Whether the head has been fitted since training began, or a callback is going to do so."""
    rows_trained: int = 0
    rows_fitted: int = 0

    def evidence(self, data: TrainingSet, names: RowNames) -> RunEvidence | None:
        """Return the run's view of these rows, if the layer has learnt anything about them."""
        if not self.trained:
            return None
        judgement = judge_by_layer(self.layer.get_buffer("weight"), data)
        if not skill_of(judgement, data) >= _MIN_SKILL:
            return None
        before_weight = _FIRST_WEIGHT * float(self.maturity)
        remembered = self.history.recall(names.indices, names.labels, before_weight)
        return RunEvidence(layer=judgement, remembered=remembered[names.own].to(data.labels.device))

    def note_fit(
        self, record: FitRecord, data: TrainingSet, names: RowNames, evidence: RunEvidence | None
    ) -> None:
        """Remember what the layer thought at a fit, or before training what the label model did."""
        self.is_refitted, self.rows_fitted = self.is_refitted or self.trained, len(data.labels)
        if evidence is not None:
            self.remember(opinion_of(evidence.layer, data), data, names)
        elif record.opinion is not None:
            self.remember(record.opinion, data, names)

    def remember(self, opinion: Tensor, data: TrainingSet, names: RowNames) -> None:
        """Add an opinion of this rank's rows to the history. Every rank must call this."""
        everyone = data.ranks.concatenate(opinion).cpu()
        self.history = self.history.added(
            names.indices, names.labels, everyone, trained=self.trained
        )

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint needs."""
        return {"trained": self.trained, "maturity": self.maturity, **self.history._asdict()}

    def load(self, state: dict[str, Any]) -> None:
        """Take a `state`."""
        self.history = History(*(state[name].cpu() for name in History._fields))
        self.trained, self.maturity = state["trained"], state["maturity"]
        self.is_refitted |= self.trained
