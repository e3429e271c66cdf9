"""What a head asks of a fit, and what it gets back."""

import enum
from dataclasses import dataclass

from torch import Tensor

from torchl01.data.fingerprint import Fingerprint
from torchl01.data.training_set import TrainingSet
from torchl01.heads.settings import HeadSettings
from torchl01.noise.evidence import RunEvidence
from torchl01.noise.quality import LabelQuality
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result

Steps = tuple[int, int] | None


class FitKind(enum.Enum):
    """Each has a function in `fit.py`."""

    DEFAULT = enum.auto()
    TUNED = enum.auto()
    GIVEN_COST = enum.auto()
    COST_SEARCH = enum.auto()
    PAPER = enum.auto()


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """A head's arguments, as a fit reads them. C and the ridge are at unit scale."""

    kind: FitKind
    C: float | None
    costs: tuple[float, ...] | None
    """The values of C that a search tries."""
    folds: int
    ridge: float | None
    """None leaves it to a tuned fit, and otherwise means 0."""
    sigma: float | None
    tol: float
    max_iter: int | None
    settings: HeadSettings
    evidence: RunEvidence | None = None
    """What the training run knows of the rows, once there has been training."""
    before_training: bool = False
    """Whether such a run is about to begin, and wants the label model's opinion."""
    interim: bool = False
    """Whether a rough fit will do."""

    def problem(
        self, data: TrainingSet, feature_map: FeatureMap, *, C: float, ridge: float
    ) -> Problem:
        """Return the solver's problem, for a C and a ridge in the input's units."""
        return Problem(
            data=data,
            feature_map=feature_map,
            input_C=C,
            tol=self.tol,
            input_ridge=ridge,
            settings=self.settings.solver,
        )

    def unit_scale_problem(
        self, data: TrainingSet, feature_map: FeatureMap, *, C: float
    ) -> Problem:
        """Return the solver's problem, for a C at unit scale and the head's own ridge."""
        units = feature_map.scale**2
        return self.problem(data, feature_map, C=C / units, ridge=(self.ridge or 0.0) * units)


@dataclass(frozen=True)
class Selection:
    """What a search chose."""

    C: float
    """The label model's: the best of the given `Cs`, or else one step above the best that the
    search found, which suits its blend. For a kernel head that was given a list, the objective's.
    """
    steps: Steps
    """None. In a head that an earlier release saved, the first and last iteration of its fit."""
    scores: dict[tuple[float, Steps], float]
    """The held-out score, from 0 to 1, of every (C, steps) that was tried."""
    ridge: float = 0.0
    """At the heads' unit scale, for a row of weight 1."""


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """All that a fit found. A head keeps it as `last_fit`, beside the weights in its buffers."""

    result: Result
    selection: Selection | None = None
    label_quality: LabelQuality | None = None
    """The label model's estimates for the training rows, if any were made."""
    chose_rows: bool = False
    """Whether those estimates chose the rows that the fit kept."""
    labels_fingerprint: Fingerprint | None = None
    """If so, a fingerprint of the labels, weights and groups. A warm refit needs the same."""
    layer_noise: Tensor | None = None
    """In a training run, the noise matrix by the loss's layer alone. Unlike the label model's it is
    the same after a rough fit and a full one, so validating a run does not change it."""
    buffers_fingerprint: Fingerprint | None = None
    """A fingerprint of the head's buffers as stored, which alone have the certificate."""
