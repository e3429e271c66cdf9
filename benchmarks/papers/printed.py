"""How each paper's Algorithm 1 ends when it is run as printed, beside the default method."""

from collections import Counter
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.measure import table
from benchmarks.papers import data, published
from benchmarks.papers.data import Split
from benchmarks.papers.mkl import SEEDS
from benchmarks.papers.protocol import Bench, one_quiet_thread
from torchl01 import Status, solve
from torchl01.kernels import Gaussian

_SETS = "echocardiogram", "heart-statlog", "house-votes", "wdbc"
_SETTINGS = list(product((1.0, 8.0, 64.0), (0.5, 2.0, 8.0)))
"""Pairs of C and σ that lie in the grids of all three papers."""


class _Run(NamedTuple):
    status: Status
    objective_ratio: float
    """The objective returned, over the default method's."""
    fewest_errors: float
    """The lowest training error of any iterate, in %."""
    lost_every_kernel: int | None
    """The iteration at which that happened."""


def _run(split: Split, kernel: Any, C: float, sigma: float) -> _Run:
    with one_quiet_thread():
        result = solve(split.x, split.y, C, kernel=kernel, method="paper", sigma=sigma)
        ratio = result.objective / solve(split.x, split.y, C, kernel=kernel).objective
    errors = min(line["misclassified"] for line in result.history)
    empty = (line["iteration"] for line in result.history if line.get("kernels") == 0)
    return _Run(result.status, ratio, 100 * errors / len(split.y), next(empty, None))


def _amplification(x: np.ndarray, rho: float) -> float:
    """The spectral radius of (42) as a map from one f to the next, at the start d = 1/L."""
    rows, count = torch.from_numpy(x).double(), len(published.BANDWIDTHS)
    matrices = torch.stack([Gaussian(b)(rows, rows) for b in published.BANDWIDTHS]).numpy()
    gains = np.linalg.solve(count * np.eye(len(x)) + rho * matrices, rho * matrices)
    step = np.block([[-gain * (i != j) for j in range(count)] for i, gain in enumerate(gains)])
    return float(np.abs(np.linalg.eigvals(step)).max())


def _row(name: str, runs: list[_Run]) -> list[Any]:
    counts = Counter(run.status for run in runs)
    ratio, errors = np.median([(run.objective_ratio, run.fewest_errors) for run in runs], 0)
    return [name, len(runs), *(counts[s] for s in Status), f"{ratio:.2f}", f"{errors:.1f}"]


def algorithms(bench: Bench) -> None:
    tabular = [splits[0] for splits in bench.real(_SETS).values()]
    planar = [data.quadrants(seed) for seed in range(min(SEEDS, bench.splits))]
    kernels = [Gaussian(bandwidth) for bandwidth in published.BANDWIDTHS]
    chosen = published.MKL_C, published.MKL_RHO
    jobs = {
        "linear": [(split, None, *pair) for split in tabular for pair in _SETTINGS],
        "kernel": [(split, "rbf", *pair) for split in tabular for pair in _SETTINGS],
        "multiple-kernel": [(planar[0], kernels, *pair) for pair in _SETTINGS],
        "multiple-kernel, Table II's C and ρ": [(split, kernels, *chosen) for split in planar],
    }
    runs = {name: bench.map(_run, some) for name, some in jobs.items() if some}
    medians = ["median objective / default method's", "median of lowest training error in %"]
    header = ["algorithm", "runs", *map(str, Status), *medians]
    table("Algorithm 1 as printed", header, [_row(name, some) for name, some in runs.items()])
    lost = [run.lost_every_kernel for run in list(runs.values())[-1]]
    print(f"\nWith Table II's C and ρ, the iteration that left no kernel, by seed: {lost}.")
    radii = [f"{_amplification(planar[0].x, rho):.2f} at ρ = {rho:g}" for rho in (0.5, chosen[1])]
    print(f"The spectral radius of (42) at the start, for seed 0: {', '.join(radii)}.\n")
