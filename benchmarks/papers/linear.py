"""The experiments of Wang et al."""

from benchmarks.papers import data, models, published
from benchmarks.papers.protocol import Bench
from benchmarks.papers.tables import Summary, comparison

GRIDS = models.linear_head, models.linear_svc
COLUMNS = "L01SVMHead", "LinearSVC", "paper: L0/1 ADMM", "paper: LIBSVM"

_SEEDS = 5
_SWEPT_SETS = "colon-cancer", "australian", "twonorm", "mushrooms", "a6a"
_SWEPT_RATES = 0.02, 0.05, 0.1


def synthetic(bench: Bench) -> Summary:
    seeds = range(min(_SEEDS, bench.splits))
    cases = {rows: [data.gaussians(rows, 0.0, seed) for seed in seeds] for rows in published.SIZES}
    scores = bench.compare(cases, GRIDS)
    title = "Wang et al., Table 1: two Gaussians"
    summary = comparison(title, ["rows", *COLUMNS], scores, published.SIZES)
    noisy = {rate: [data.gaussians(5000, rate, seed) for seed in seeds] for rate in published.RATES}
    scores = bench.compare(noisy, GRIDS)
    title = "Wang et al., Table 2: 0 to 20% flipped"
    return summary + comparison(title, ["flipped", *COLUMNS], scores, published.RATES)


def real(bench: Bench) -> Summary:
    scores = bench.compare(bench.real(published.LINEAR), GRIDS)
    return comparison("Wang et al., Table 4", ["set", *COLUMNS], scores, published.LINEAR)


def flips(bench: Bench) -> Summary:
    """The paper shows this sweep only as curves, so it has no figures to print."""
    cases = {
        (name, rate): splits
        for rate in _SWEPT_RATES
        for name, splits in bench.real(_SWEPT_SETS, rate).items()
    }
    found = bench.compare(dict(sorted(cases.items())), GRIDS)
    scores = {f"{name}, {rate:.0%}": row for (name, rate), row in found.items()}
    title = "Wang et al., Example 5.4: 2 to 10% flipped"
    return comparison(title, ["set, flipped", *COLUMNS[:2]], scores)
