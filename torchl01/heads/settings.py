"""The heads' tuning numbers, which hold the solver's and the label model's."""

from dataclasses import dataclass

from torchl01.noise.settings import NoiseSettings, SearchPlan
from torchl01.solver.settings import SolverSettings


@dataclass(frozen=True)
class HardMarginSettings:
    """For the default fit, in `hard_margin.py`."""

    cost_in_row_shares: float = 5.0
    """C, in kept rows' shares of the starting ‖w‖². With the rows fixed, it only paces the path."""
    lopsided_iterations: int = 40
    """With columns in very different units, a certificate comes by then or hardly ever."""
    remote_factor: float = 10
    """At so many times the distance of a far row, rounding decides a row's kernel values."""
    min_warm_margin: float = 0.4
    """Once a kept row's margin has fallen below this, its label must be judged again."""


@dataclass(frozen=True)
class TunedSettings:
    """For the tuned fit, in `soft_margin.py`."""

    plan: SearchPlan = SearchPlan(held_out_rows=3000, held_out_per_class=40, landmarks_per_column=1)
    """With fewer rows, the choice of C is noisy enough to cost accuracy. Few landmarks do, since
    under a ridge the label model need not separate the rows itself."""
    min_prob_correct: float = 0.5
    """A row is given up if its label is more likely wrong than right."""
    easy_shortfall: float = 0.5
    """Added to each row's expected shortfall, so that an easy row's weight stays finite."""
    min_mean_shortfall: float = 0.03
    """Classes that lie far apart do as well at any C. The ridge is then large enough to leave the
    mean row about so far inside the margin, since a harder margin would only be slower to solve."""
    min_inside_share: float = 0.2
    """For the same reason, at least this share of the kept rows starts inside the margin."""
    max_drift: float = 0.25
    """Of ‖w‖. If a refit on the same rows moves w further, their labels must be judged again."""


@dataclass(frozen=True)
class TrustedSettings:
    """For the choices that trusted rows make, in `trusted.py`."""

    cost_factors: tuple[float, ...] = (1.0, 1 / 4, 1 / 16)
    """The factors on C to try. Held-out labels with a pattern of errors only ever ask too much."""
    evenings: tuple[float, ...] = (1.0, 1.6, 2.2)
    """Multiples of the offsets that make the classes' shares even. A favoured label also takes over
    regions of the features, and winning those back takes more than its share alone would ask."""
    trial_tol: float = 0.03
    """A trial is only scored, and needs no certificate."""
    trial_iterations: int = 3
    """For one that starts from another. Its scores have settled by then, though under very uneven
    weights its residual takes five times as many."""
    default_log_odds: float = 1.0
    """The prior in favour of what the labels alone would have chosen."""
    prior_rows_per_class: int = 3
    """So many rows' worth of weight keeps the trusted rows' shares near the default."""


@dataclass(frozen=True)
class CostSearchSettings:
    """For the search among given values of C, in `cost_search.py`."""

    held_out_rows: int = 6000
    """Further folds would cost a fit for each C, and seldom change the choice."""
    soft_edge: float = 0.08
    """Of the mean margin. A row counts as partly right within it, which lowers the noise."""


@dataclass(frozen=True)
class TrainedSettings:
    """For fits on features that were trained on these labels, in `trained_features.py`."""

    mean_shortfall: float = 0.24
    """The ridge leaves the kept rows so far inside the margin, as a tuned fit does by itself on
    features that have not memorised them. Accuracy is flat from 0.2 to 0.3."""
    trial_ridge_per_row: float = 0.04
    """The ridge that is tried first, at unit scale, for each row of a mean class."""
    shortfall_exponent: float = 1 / 3
    """The mean shortfall grows about as this power of the ridge."""
    max_ridge_change: float = 20.0
    """That law is not trusted beyond this factor."""
    rough_tol: float = 0.05
    """For an interim fit without a ridge. A finer one would not show in accuracy."""
    interim_iterations: int = 1
    """Of rough steps, for one with a ridge. It starts near its solution."""
    trial_iterations: int = 2
    """Likewise for the trial."""
    rarity_exponent: float = 0.75
    """A class's weight falls with this power of its size, since training sets a rare class's own
    rows furthest apart from its new ones. On a 20:1 tail that gains 1.7 points on an even test set,
    and costs a quarter of one on a test set with the same tail."""
    clear_share: float = 0.6
    """Of its class's mean lead, which a row needs for a hard margin. Flat from 0.6 to 0.9."""
    min_cost_share: float = 1e-3
    """Of a given C, for a label that is surely wrong. With 0 its row would be left out unseen."""


@dataclass(frozen=True)
class HeadSettings:
    """All that a head's fit reads."""

    solver: SolverSettings = SolverSettings()
    noise: NoiseSettings = NoiseSettings()
    hard_margin: HardMarginSettings = HardMarginSettings()
    tuned: TunedSettings = TunedSettings()
    trusted: TrustedSettings = TrustedSettings()
    cost_search: CostSearchSettings = CostSearchSettings()
    trained: TrainedSettings = TrainedSettings()
    calibration_rows: int = 2000
    """Enough to set one temperature."""
