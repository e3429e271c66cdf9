"""The solver's tuning numbers. They change the time and the local optimum, never the certificate.

Distances such as a band, a slack or a gap are in margins: the margin itself is 1.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StartSettings:
    """The first, convex steps of a fit that minimises the objective."""

    cold_steps: int = 3
    """Enough to rank the rows before any is given up."""
    cold_band: float = 2.5
    """The narrowest opening band. It holds every row of two classes, with room to move."""
    band_per_rival: float = 1.67
    """At w = 0 a row's shortfall has the norm √rivals, and the band is so many times that."""
    warm_steps: int = 2
    """A warm start has ranked the rows already."""
    warm_band_share: float = 0.45
    """Of the cold band. A wider one would forget the old model."""
    min_warm_band: float = 1.75
    """A narrower one would give up rows just across the old boundary at once."""
    warm_growth: float = 1.8
    """A warm path has less to decide, so σ grows faster."""
    trial_rows: int = 4000
    """The sample on which an old model is judged."""
    min_hit_share: float = 0.99
    """An old model must be right on this share of the rows that the nearest class mean is."""
    min_class_hit_share: float = 0.8
    """The same within each class, where the counts are noisier."""
    chance_hits: int = 2
    """In a small class, so many fewer hits may be chance."""

    def opening_band(self, rivals: int) -> float:
        """Return the band of a cold start, for rows that each bring so many constraints."""
        return max(self.cold_band, self.band_per_rival * rivals**0.5)


@dataclass(frozen=True)
class PathSettings:
    """The continuation in σ."""

    growth: float = 1.3
    """The factor on σ at each step. A faster path ends at worse local optima."""
    small_growth: float = 1.15
    """A small problem that cannot be a batch of restarts can afford a slower path."""
    max_rivals: int = 12
    """A row brings only its worst rivals, so that memory is linear in the rows."""
    last_band: float = 0.1
    """Below this, narrowing the band gives up hardly any more rows."""
    narrow_band: float = 1.2
    """Below this, the path may end early."""
    rest_share: float = 0.2
    """Once every working row is within this share of the band, a narrower changes nothing."""
    slack: float = 0.3
    """About as far as one step moves a margin."""
    small_slack: float = 3.0
    """With few constraints in view a step can fly off, so a small problem watches nearly all."""
    small_constraints: int = 5_000
    """The most constraints of a small problem."""
    small_work: float = 2e6
    """The most multiply-adds in a scan of a small problem, whose time is then mostly calls."""
    early_gradient_steps: int = 4
    """In a wide band the working set is large and soon outdated."""
    late_gradient_steps: int = 12
    """In a narrow band steps are cheap, and a sharper working set saves the finish its pivots."""
    steps_at_limit: int = 6
    """Taken at the largest σ that a ridge allows, for the kept rows to settle."""
    settled_active: int = 1000
    """With more active constraints, no single row decides the fit, and a path may hurry."""
    settled_band: float = 1.5
    """It may not hurry before the band is this narrow."""
    settled_change: float = 0.025
    """Nor while a step changes ‖w‖² by this share."""
    settled_growth: float = 2.0
    """The factor on σ when it hurries."""


@dataclass(frozen=True)
class BatchSettings:
    """The batched ADMM. A cost is the multiply-adds of one step on one problem."""

    max_cost: float = 2e8
    """A dearer problem is solved sooner on working sets, one at a time."""
    opening_bands: tuple[float, ...] = (2.5, 1.8, 1.5)
    """Of each round of the path. A later round starts from the best point, and gains about 1%."""
    last_band_factor: float = 10
    """A round's last band is so many times the unknowns for each row."""
    last_bands: tuple[float, float] = (0.05, 0.3)
    """Its range. A needlessly narrow one hurries the part of the path that decides."""
    round_steps: tuple[tuple[int, ...], ...] = ((8, 8), (16,), (12,))
    """For each round, those of each stage. Fewer end at worse local optima; more gain little."""
    narrowing_power: float = 1.25
    """The band narrows slowly at first. Otherwise a rare class is given up before it is learnt."""
    start_steps: tuple[int, ...] = (2, 3)
    """Convex steps between two waits. A path from an unsolved start gives up good rows for good."""
    start_repeats: int = 3
    """How often the last of them may be taken again."""
    rough_start: float = 3.0
    """They are, for a problem whose gradient is still so many times ‖w‖."""
    rest_share: float = 0.1
    """A problem leaves the path if no row seems to cost this share of C to hold at its margin."""
    gram_rest_share: float = 0.8
    """The same on the Gram side, where that estimate is good."""
    curvature_width: float = 2.0
    """In bands. Over this width around z = 0 a constraint's curvature fades in. A step then heeds
    the constraints that it is about to break."""
    steps_per_factor: int = 2
    """That curvature changes so slowly that on the path a factor serves several steps."""
    max_length: float = 4
    """Of a step on the path, whose line search is rough."""
    max_float32_entry: float = 30
    """At unit scale. Beside a larger one, a float32 Hessian shows little of the other rows."""
    dual_step: float = 0.6
    """The share of a multiplier's update that is taken, since a step is not a full solve."""
    intercept_damping: float = 1e-6
    """Times σ, the curvature of an intercept that no constraint holds."""
    finish_shrink: float = 0.97
    """The finish starts from the best point times this, so that likely supports are active."""
    rest_shrink: float = 0.8
    """A further factor for a problem that left the path early, whose margins are still rough."""
    relative_sigma: float = 200
    """Where the finish begins. At a larger σ, a step gains only one constraint of the support."""
    gram_relative_sigma: float = 5000
    """On the Gram side most constraints are in the support, and this spares a second solve."""
    max_relative_sigma: float = 1e7
    """Beyond this, rounding would show in the multipliers."""
    settled_length: float = 1e-3
    """A Newton step whose length is so near 1 has solved its working set."""
    finish_steps: tuple[int, ...] = (4, 3, 3, 4, 4, 4, 6, 8, 8, 16, 32)
    """Between two waits, at which solved problems leave. Few problems need the later ones."""
    watched_slack: float = 0.1
    """The finish watches all constraints within this of their margin."""
    watched_per_unknown: int = 2
    """And at least so many for each unknown, the nearest first."""
    max_cpu_bytes: int = 16 << 20
    """Of a piece's largest tensor on the CPU. A larger one leaves the cache, and is slower."""
    shared_steps: int = 3
    """Conjugate-gradient steps that stand for a factorisation, where large rows are shared."""


@dataclass(frozen=True)
class RestartSettings:
    """The batch of restarts that makes a single small fit."""

    max_restarts: int = 12
    """Up to so many cost little more than one does, on a problem whose time is mostly calls."""
    total_cost: float = 3e7
    """Of one step on all restarts. Larger problems get fewer."""
    bands: tuple[float, float] = (0.4, 2.0)
    """The range of the opening bands of the later rounds."""
    batch: BatchSettings = BatchSettings(
        start_steps=(3, 4), round_steps=((8, 8, 8, 8), (8, 8), (8, 8)), narrowing_power=2.0
    )
    """One problem can afford a slower path than each of many can."""
    last_bands: tuple[float, float] = (0.5, 1.0)
    """The range of the multiple of the usual last band."""
    discounts: tuple[float, float] = (0.33, 2.25)
    """The range of the multiple of C at which a restart gives up a row."""


@dataclass(frozen=True)
class SamplingSettings:
    """The sample on which a path begins if its working set would be too large."""

    min_rows_per_class: int = 20
    """Fewer would not place a class."""
    max_share: float = 0.8
    """Of the largest class. A larger sample saves less than its copy costs."""
    max_growth: float = 3.0
    """In one step, so that the next working set stays near the capacity."""
    min_late_growth: float = 1.5
    """At the path's end the sample must grow, whether there is room or not."""


@dataclass(frozen=True)
class FinishSettings:
    """The exact solve for the kept rows. A relative σ is in units of a typical multiplier."""

    relative_sigma: float = 6000
    """So large that a multiplier barely shifts its margin."""
    min_relative_sigma: float = 300
    """A solve that fails is softened, but not below this."""
    sigma_factor: float = 10
    """By which σ is raised or lowered."""
    guess_slack: float = 0.025
    """The path leaves some true support vectors this far outside their margin."""
    slack_per_root_multiplier: float = 1 / 8
    """Large multipliers make the other rows' margins swing widely with the working set."""
    min_slack: float = 0.25
    """With less, missed constraints cost further solves."""
    max_slack: float = 2.0
    """With more, the working set is nearly every row."""
    soft_slack: float = 0.2
    """Under a ridge, at the first iteration. Each later one moves the margins less."""
    soft_iterations: int = 16
    """Under a ridge, gradient steps give way to exact ones after so many iterations."""
    first_rivals: int = 64
    """Under a ridge a row brings so many constraints at first, and twice as many each time."""
    rough_iterations: int = 2
    """Under a ridge, before the first proximal step."""
    rough_steps: int = 6
    """Of the gradient method, in each of those."""
    stationarity_share: float = 0.5
    """The share of the tolerance that the stationarity residual may use."""
    float32_error: float = 5e-7
    """The relative rounding of a long float32 product."""
    min_magnification: float = 20
    """The least factor by which the multipliers are taken to magnify that rounding."""
    slow_iterations: int = 8
    """A finish that takes longer is held up by rounding, and turns to float64."""


@dataclass(frozen=True)
class ScanSettings:
    """The pass that finds the working set."""

    scale_bins: int = 256
    """Bins for each unit of margin, in the histogram that finds a model's best scale."""


@dataclass(frozen=True)
class DescentSettings:
    """The steps on one working set."""

    full_newton_steps: int = 30
    """A full solve that needs more is better helped by another σ."""
    rough_newton_steps: int = 2
    """On a path, the next working set will differ anyway."""
    rough_gain: float = 0.2
    """A rough solve need only cut its residual to this share."""
    full_gradient_steps: int = 30
    """After so many, the working set is out of date."""
    steps_per_check: int = 3
    """A look at the residual waits for the device."""
    pivot_patience: int = 3
    """Block pivoting gives way to the line search after so many steps that gain nothing."""
    min_step_length: float = 1e-4
    """A shorter step shows that the solve is stuck."""
    line_search_steps: int = 8
    """Each waits for the device."""
    line_search_tolerance: float = 1e-2
    """Of the step's length. The next Newton step mends the rest."""


@dataclass(frozen=True)
class GradientSettings:
    """The gradient method's preconditioners."""

    max_coupled_classes: int = 128
    """With more, diagonalising the classes' coupling costs more than it saves."""
    min_load_share: float = 0.1
    """Of the mean. The intercept of a class with few constraints would fly past the others."""
    idle_share: float = 0.1
    """Of its stiffness, what a constraint counts for that is watched but not active."""
    block_rank: int = 64
    """Of each class's block. A higher rank costs as much as the steps that it saves."""
    max_block_entries: int = 1 << 24
    """Of all classes' blocks. With very many classes the rank is lowered to fit."""
    block_rows: int = 1000
    """Enough rows for one class's block. More cost more time than the steps that they save."""
    near_margin: float = 0.02
    """A constraint so near its margin counts as active in a block."""
    tail_factor: float = 2.0
    """The directions beyond a block's rank are unequal, and the stiffer of them limit a step."""
    stale_share: float = 0.2
    """The blocks are built anew once the number of active constraints moves by this share."""


@dataclass(frozen=True)
class GramSettings:
    """The Gram-side method and its preconditioners."""

    float64_rho: float = 1e3
    """A larger ρ frees the intercept more, and only float64 has the digits for it."""
    finest_share: float = 0.15
    """A solve's finest tolerance, as a share of the fit's."""
    roughest_share: float = 0.15
    """Its roughest, as a share of the distance still to go."""
    guess_slack_gaps: float = 5
    """At first that distance is at least so many times the slack of the guess."""
    max_gap_growth: float = 4
    """It never counts as more than so many times the first, or no solve would make progress."""
    max_steps: int = 300
    """Of conjugate gradient. The next pivot goes on from there."""
    admitted_share: float = 0.07
    """A pivot admits new constraints up to this share of the expected active ones."""
    min_admitted: int = 50
    """Or so many, so that a small set can grow."""
    deflate_above: int = 2_000
    """Deflation is about as fast as a factor of this size, and far faster than a larger one."""
    deflated_unknowns: int = 700
    """Every pivot factorises these unknowns anew, which soon costs more than their steps save."""
    max_deflation_rank: int = 110
    """Principal components for each class. Later ones are nearly level."""
    max_deflated_classes: int = 4_000
    """Many classes leave room for their intercepts alone, which still saves most of the steps."""
    max_crowding: float = 0.85
    """Deflation fails as the constraints come near the model's weights in number."""
    max_factor: int = 12_000
    """The most constraints in a Cholesky factor, which then takes about 300 MB."""
    refactor_below: float = 400
    """A smaller factor is made anew as fast as it is bordered."""
    stale_sigma: float = 5
    """A factor still preconditions at a σ within this multiple of its own."""
    max_border_share: float = 0.25
    """A border of this share of the constraints costs what a new factor does."""


@dataclass(frozen=True)
class LinearSettings:
    """How the linear map chooses a method and an operator. Costs are float64 multiply-adds."""

    min_capacity: int = 20_000
    """Constraints that a working set may always hold."""
    capacity_per_weight: int = 4
    """A solution has about one active constraint for each weight, and a sample needs a few."""
    max_hessian: int = 4_000
    """The most unknowns for Newton's method, whose Hessian then takes 128 MB."""
    small_hessian: int = 1_000
    """Only Newton's factor is blind to the columns' units. Lopsided rows get it up to this size."""
    dwarfing_ratio: float = 1e4
    """Or at any size, if a column is so many times the usual one that a Gram matrix fails."""
    full_solve_steps: int = 8
    """A full solve takes about so many Newton steps, each with a new factor."""
    soft_solve_steps: int = 3
    """Under a ridge, with more constraints than unknowns, it takes about so many."""
    hessian_entry_cost: int = 100
    """The memory traffic of forming one entry of a Hessian or a Gram matrix."""
    gram_call_cost: float = 3e7
    """The calls of one Gram-side step."""
    gradient_entry_cost: int = 30
    """A rough solve by gradient steps, for each entry of the active rows."""
    gradient_call_cost: float = 4e7
    """The calls of such a solve."""
    distributed_gram_solves: int = 20
    """Across ranks, a Gram-side step's collectives cost as much as so many of those solves."""
    always_float64: int = 200_000
    """Entries of the active rows, up to which float64 costs no more than its calls."""
    min_cache_bytes: int = 32 << 20
    """An operator may copy so many bytes of rows, or a fifth of the input if that is more."""
    classes_per_sampled_score: float = 16
    """For each row, one sampled score costs what so many classes do in a dense product."""
    scores_per_row_copy: int = 4
    """And a copy of the row costs what so many sampled scores do."""


@dataclass(frozen=True)
class KernelSettings:
    """How the kernel map sizes its blocks and chooses a method."""

    float64_rows: int = 700
    """A block of up to so many rows costs little more in float64."""
    max_direct: int = 1_100
    """Up to so many active constraints, Gram-side steps beat gradient steps."""
    block_room: float = 1.5
    """A block is kept while it has at most this multiple of the rows that are needed."""
    max_stale_ratio: int = 5
    """With so many times the working set's rows in the model, a Gram-side step clears them."""
    first_rows: int = 1000
    """The first working sets hold every row in view, so they begin on a sample of this size."""
    row_growth: float = 1.6
    """At each iteration, as the working set thins out."""
    rivals_per_row: int = 4
    """The constraints that a row is expected to bring."""
    rows_per_mean: int = 20
    """A class mean of more rows would make the first model dense."""
    landmarks: int = 512
    """Rows from which a block's eigenfunctions are estimated."""
    spectrum_rank: int = 64
    """Eigenfunctions in the gradient method's preconditioner."""
    deflation_rank: int = 110
    """Components that deflation may use: `GramSettings.max_deflation_rank`."""
    max_condition: float = 60
    """Deflation is used if what it leaves of the kernel is conditioned better than this."""


@dataclass(frozen=True)
class MixtureSettings:
    """Newton's method on the weights of several kernels."""

    full_steps: int = 8
    """In one full solve. A rough one takes a single step."""
    step_lengths: tuple[float, ...] = (1.0, 0.5, 0.15, 0.03)
    """Each trial costs a solve, so there are few."""
    balanced_share: float = 0.3
    """The share of the tolerance that the weights' conditions may use."""
    level: float = 1e-4
    """Values of the objective so close differ by the solves' own error."""


@dataclass(frozen=True)
class SolverSettings:
    """All that a `Problem` carries to the loop, its phases and its methods."""

    max_iter: int = 500
    """Unless the user gives one. A usual fit takes under a hundred."""
    solved_share: float = 0.4
    """Of the tolerance, for a solve. Rounding and the last scaling need the rest."""
    spare_margin: float = 0.1
    """Of the tolerance, so that kept rows reach the margin in full even after rounding."""
    polish_tol: float = 9e-6
    """For a fit that rounding kept from its certificate. Below this the finish uses float64."""
    polish_iterations: int = 15
    """A polish that needs more has met the limit of the input's precision."""
    start: StartSettings = StartSettings()
    path: PathSettings = PathSettings()
    batch: BatchSettings = BatchSettings()
    shared_batch: BatchSettings = BatchSettings(
        start_steps=(2,),
        start_repeats=0,
        opening_bands=(2.5,),
        last_bands=(0.3, 0.3),
        round_steps=((12, 12),),
        curvature_width=0.5,
        steps_per_factor=1,
        dual_step=1.0,
    )
    """For large shared rows. Their steps are rough already, and need no further damping. The
    single-problem loop takes over before the band is narrow."""
    restarts: RestartSettings = RestartSettings()
    sampling: SamplingSettings = SamplingSettings()
    finish: FinishSettings = FinishSettings()
    scan: ScanSettings = ScanSettings()
    descent: DescentSettings = DescentSettings()
    gradient: GradientSettings = GradientSettings()
    gram: GramSettings = GramSettings()
    linear: LinearSettings = LinearSettings()
    kernel: KernelSettings = KernelSettings()
    mixture: MixtureSettings = MixtureSettings()
