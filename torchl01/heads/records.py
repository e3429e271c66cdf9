"""What a head asks of a fit, and what it gets back."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchl01 import compat
from torchl01.data.fingerprint import Fingerprint
from torchl01.data.training_set import TrainingSet
from torchl01.noise.evidence import RunEvidence
from torchl01.noise.judgement import Judgement
from torchl01.solver.problem import Problem
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """A head's arguments, as a fit reads them. C and the ridge are at unit scale."""

    C: float | None
    """The cost of every row; None has the judge give each its own."""
    ridge: float | None
    """None leaves it to the judge, or with a number for C means 0."""
    Cs: tuple[float, ...] | None
    folds: int
    sigma: float | None
    """A number asks for a paper's algorithm as printed."""
    tol: float
    max_iter: int | None
    evidence: RunEvidence | None = None
    """What the training run knows of the rows, once there has been training."""
    before_training: bool = False
    """Whether such a run is about to begin, and wants the judge's opinion."""
    interim: bool = False
    """Whether a rough fit will do."""

    def problem(
        self,
        data: TrainingSet,
        feature_map: FeatureMap,
        *,
        C: float,
        ridge: float,
        costs: Tensor | None = None,
    ) -> Problem:
        """Return the solver's problem, for a C, a ridge and any costs in the input's units."""
        return Problem(
            data=data,
            feature_map=feature_map,
            input_C=C,
            tol=self.tol,
            input_ridge=ridge,
            input_costs=costs,
        )


@dataclass(frozen=True)
class Selection:
    """What a fit chose on held-out rows."""

    C: float
    """The label model's inverse regularisation: the best of the given `Cs`, or else one step above
    the best that the search found, which suits its blend."""
    scores: dict[float, float]
    """The held-out score, from 0 to 1, of every C that was tried."""
    ridge: float = 0.0
    """At the heads' unit scale, for a row of weight 1."""
    fit: str = "judged"
    """Which problem was solved: "judged", "all rows kept" or "equal costs"."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(compat.upgrade_selection(state))


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """All that a fit found. A head keeps it as `last_fit`, beside the weights in its buffers."""

    result: Result
    selection: Selection | None = None
    judgement: Judgement | None = None
    """Of the given rows, if they have been judged."""
    chose_rows: bool = False
    """Whether that judgement gave the rows their costs."""
    labels_fingerprint: Fingerprint | None = None
    """If so, a fingerprint of the labels, weights and groups. A warm refit needs the same."""
    opinion: Tensor | None = None
    """That judgement as a training run remembers it, if one is about to begin."""
    layer_noise: Tensor | None = None
    """In a training run, the noise matrix by the loss's layer alone. Unlike the label model's it is
    the same after a rough fit and a full one, so validating a run does not change it."""
    buffers_fingerprint: Fingerprint | None = None
    """A fingerprint of the head's buffers as stored, which alone have the certificate."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(compat.upgrade_record(state))
