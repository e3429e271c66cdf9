"""The label model's tuning numbers. Accuracies quoted here are on held-out training rows."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class SearchPlan:
    """How much work one search spends. The defaults suit an audit and the default head."""

    costs: Sequence[float] | None = None
    """The values of C to try. None walks from a first estimate for as long as the score rises."""
    folds: int = 4
    held_out_rows: int = 1000
    """The search reads `folds` times so many rows, and adds folds until it holds them out."""
    held_out_per_class: int = 10
    """Or so many for each class, if that makes more."""
    max_held_out_rows: int = 10_000
    """Even with very many classes, more would not change the choice."""
    landmarks_per_column: int = 3
    """For a kernel's Nyström features. Under 1, they would be poorer than the linear ones."""


@dataclass(frozen=True)
class SearchSettings:
    """For the search of C and the last fit, in `search.py`."""

    cost_ratio: float = 2.5
    """Between neighbouring values of C. Accuracy changes little within such a step."""
    max_costs: int = 16
    """Enough to span six orders of magnitude."""
    min_gain: float = 1e-3
    """In mean log-likelihood: less does not show in accuracy."""
    usual_stretch: float = 1.5
    """At a fitting C, calibration multiplies a softmax's scores by less."""
    max_steps: int = 30
    """Of one softmax fit, which starts near its solution and seldom needs ten."""
    plain_steps: int = 8
    """A plain softmax that can match the noisy one is near it. More would fit wrong labels."""
    opening_steps: int = 4
    """Enough to rank the classes, and too few to memorise."""
    min_sharpening: float = 0.9
    """If a step up in C leaves more than this of the stretch, the rows are memorised already."""
    max_blend_loss: float = 0.02
    """A blend whose held-out log-likelihood is so far below the softmax's has gone wrong."""
    first_blend: tuple[float, float] = (0.7, 0.1)
    """Where the scales of the softmax and the discriminant start, as shares of the softmax's."""
    final_rows_per_weight: int = 1000
    """With so many rows for each weight, more would not show in the last fit's accuracy."""
    min_final_rows: int = 50_000
    """Fewer rows are too quick to fit for a sample to matter."""


@dataclass(frozen=True)
class SoftmaxSettings:
    """For one fit of the softmax or the discriminant."""

    tolerance: float = 3e-3
    """Of the objective. A finer one costs more passes than it gains in accuracy."""
    min_curvature: float = 1e-4
    """As a share of a class's weight. It bounds the steps of a class that makes no errors."""
    discriminant_steps: int = 4
    """Of conjugate gradient. The preconditioner is nearly the inverse already."""


@dataclass(frozen=True)
class CalibrationSettings:
    """For fitting scales and a noise matrix to held-out labels, in `calibration.py`."""

    max_rounds: int = 12
    """Each waits for the device."""
    settled_per_row: float = 3e-4
    """A round that gains less log-likelihood for each row would not change a choice."""
    settled_in_all: float = 0.3
    """Nor would one that gains less over all rows."""
    prior_rows: float = 0.2
    """The strength of the prior on a scale, which matters only where the rows say nothing."""
    usual_scale: float = 2.0
    """The mode of that prior."""
    max_missing_share: float = 0.8
    """Of the information, for damping: the likelihood of noisy labels is not concave."""
    max_cut: float = 0.7
    """The share by which one step may lower a scale, which keeps it positive."""
    min_noise: float = 1e-4
    """Even clean labels get this much, so that no one row can decide a likelihood."""


@dataclass(frozen=True)
class PosteriorSettings:
    """For the probability that each label is right, in `posterior.py`."""

    margin_logits: float = 4.5
    """The lead in logits that an SVM's margin of 1 stands for. Accuracy is flat from 4 to 6."""
    rounds: int = 4
    """Of EM, from the count of disagreements. At convergence, people's errors near a boundary
    would all be put down to overlapping classes, which no data can tell them from."""
    model_weight: float = 0.7
    """Of the label model's logits beside the neighbours' votes. Neither weight is fitted, because
    held-out labels would favour whichever has learnt the errors."""
    neighbour_weight: float = 0.6
    """Of the votes."""
    voters: int = 20
    """The neighbours that vote in an audit. Twice as many rank no better."""
    class_rows_per_voter: int = 2
    """Small classes get fewer voters, or most would be of other classes."""


@dataclass(frozen=True)
class SkewSettings:
    """For the correction of skewed labels, in `skew.py`."""

    core_share: float = 0.7
    """A class's core is the rows that lead for it by this share of its own rows' mean lead."""
    stand_out_factor: float = 2.0
    """Where all classes overlap, a label must be in the cores so many times as often as others."""
    min_foreign_share: float = 0.2
    """Of a label's rows. Overlapping classes and chance give less."""
    even_spreads: tuple[float, float] = (0.3, 0.5)
    """Shares whose logarithms deviate by under the first are made even, and from the second on not
    at all. A 20:1 tail has 0.8."""
    discrediting_share: float = 0.2
    """With this share of all rows under a foreign label, the shares are evened in any case."""
    max_move: float = 0.7
    """Of the logarithm of a share in making it even: a factor of two."""
    clean_errors: tuple[float, float] = (0.2, 0.3)
    """The expected errors between which the correction fades out, without signs of wrong labels."""
    noisy_errors: tuple[float, float] = (0.4, 0.6)
    """The same with such signs."""
    halving_share: float = 0.1
    """C is halved for each such share of the rows whose wrong labels the softmax has learnt."""
    min_cost_factor: float = 1 / 16
    """A smaller factor on C leaves little but the class means."""


@dataclass(frozen=True)
class CopySettings:
    """For finding copies of rows, in `copies.py`."""

    always_search_rows: int = 2000
    """A fit searches so few rows for copies. On more it first looks whether there are many."""
    safe_rows_per_weight: int = 100
    """With more, a linear model cannot memorise a row, however often it is repeated."""
    reference_neighbour: int = 10
    """The neighbour whose distance is the yardstick. Larger sets of near copies go unseen."""
    false_share: float = 0.03
    """Of the rows that are called near copies, the share that chance may account for."""
    probes: int = 256
    """Rows that are compared with all others, to see whether there are many copies."""
    probe_chance: float = 1e-4
    """A probe has a copy if chance would put a neighbour so near less often than this."""
    probe_share: float = 0.03
    """Copies of a smaller share of the rows hardly sway a fit."""
    max_coincidences: float = 0.01
    """If a row can expect so many equal ones by chance, equal rows are separate observations."""


@dataclass(frozen=True)
class NeighbourSettings:
    """For the search of nearest neighbours, in `neighbours.py`."""

    max_components: int = 128
    """All that `ScaledRows.spectrum` has of wide rows."""
    rows_per_component: int = 6
    """With fewer, the last components would be the differences between copies of one row."""
    max_exact_rows: int = 6000
    """Up to here, comparing all pairs is as quick as sorting the rows into cells."""
    min_cell_rows: int = 1000
    """Smaller cells cost more in calls than they save."""
    cells_per_row: int = 3
    """A row is a candidate in so many of the nearest cells, so that borders part few neighbours."""
    max_candidate_cells: int = 16
    """In units of the mean cell. Only a crowd of equal rows fills more, and a part will do."""


@dataclass(frozen=True)
class ClearRowSettings:
    """For the default head's choice of rows, in `clear_rows.py`."""

    clear_lead: float = 1.0
    """The lead, in logits, of a label that is clearly right. Accuracy is flat from 0.5 to 1.5."""
    min_gap_share: float = 0.1
    """No gap is under this share of the widest, or a few rows would decide the norm."""
    min_majority_share: float = 0.95
    """Of a class that wins everywhere, the share that must stay kept when its score is lowered."""


@dataclass(frozen=True)
class NystromSettings:
    """For a kernel's features and their residual."""

    min_landmarks: int = 768
    """Few columns still need so many to show a kernel's curves."""
    max_landmarks: int = 4096
    """More make the label model slower than the fit."""
    jitter: float = 1e-5
    """Keeps the landmarks' float32 kernel matrix positive definite."""
    residual_steps: int = 50
    """Of the damped iteration that finds each row's pull on the kernel's residual."""
    min_pull_logits: float = 0.02
    """A pull that moves its row by less is not worth a column of the kernel."""
    min_residual_logits: float = 0.5
    """The residual is ignored if a full pull moves a typical row by less."""


@dataclass(frozen=True)
class EvidenceSettings:
    """For the evidence of a training run, in `layer_posterior.py` and `evidence.py`."""

    calibration_rows: int = 10_000
    """More would not change the layer's temperature or its noise matrix."""
    first_scale: float = 1.5
    """Where the search for the factor on the layer's logits starts."""
    max_logits: float = 8.0
    """No opinion is surer than this, so that a judge that has memorised a row can be outvoted."""
    first_weight: float = 12.0
    """Of the judge before training, which alone has memorised nothing. Accuracy is flat from half
    of this to three times; audits are best up to here."""
    min_skill: float = 0.05
    """A layer with less has learnt nothing yet, or was trained on other features or classes."""


@dataclass(frozen=True)
class NoiseSettings:
    """All that `analyse_labels` reads."""

    search: SearchSettings = SearchSettings()
    softmax: SoftmaxSettings = SoftmaxSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    posterior: PosteriorSettings = PosteriorSettings()
    skew: SkewSettings = SkewSettings()
    copies: CopySettings = CopySettings()
    neighbours: NeighbourSettings = NeighbourSettings()
    clear_rows: ClearRowSettings = ClearRowSettings()
    nystrom: NystromSettings = NystromSettings()
    evidence: EvidenceSettings = EvidenceSettings()
