"""How low the objective gets, on the papers' data sets and beside the global optimum."""

import argparse
import itertools
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import torch

from benchmarks.exact import global_optimum
from benchmarks.measure import table
from benchmarks.settings import changed
from benchmarks.sources import two_class_sets
from torchl01 import FitWarning, L01SVMHead, solve


def tabular(folder: Path) -> Iterator[list[object]]:
    for name, arrays in two_class_sets(folder):
        raw, y = (torch.from_numpy(arrays[key]) for key in "xy")
        low, high = raw.aminmax(dim=0)
        x = 2 * (raw - low) / torch.where(high > low, high - low, 1) - 1
        fits = [solve(x, y), solve(raw, y)]
        fits += [L01SVMHead(x.shape[1], 2).fit(each, y).result for each in (x, raw)]
        certified = sum(fit.status == "certified" for fit in fits)
        yield [name, f"{fits[0].objective:.2f}", len(fits[0].support), f"{certified} of 4"]


def small(changes: Mapping[str, object]) -> Iterator[list[object]]:
    generator = torch.Generator().manual_seed(2024)
    for rows, columns in (20, 2), (60, 2), (40, 3):
        gaps = []
        for C, _ in itertools.product((0.3, 1.0, 10.0), range(10)):
            y = torch.arange(rows) % 2
            x = (
                torch.randn(rows, columns, generator=generator)
                + (2 * y[:, None] - 1) / columns**0.5
            )
            y = y ^ (torch.rand(rows, generator=generator) < 0.1)
            with changed(changes):
                gaps.append(100 * (solve(x, y, C).objective / global_optimum(x, y, C) - 1))
        reached = f"{sum(gap < 0.2 for gap in gaps)} of {len(gaps)}"
        yield [f"{rows} x {columns}", reached, f"{np.mean(gaps):.1f}", f"{max(gaps):.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.objective", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    args = parser.parse_args()
    columns = ("set", "objective", "support vectors", "certified")
    table("C = 1, columns scaled to [-1, 1]", columns, tabular(args.data))
    warnings.simplefilter("ignore", FitWarning)
    columns = ("shape", "optimum reached", "mean gap, %", "worst gap, %")
    both = zip(small({}), small({"schedule.MAX_RESTARTS": 1}), strict=True)
    rows = ([*row, single_start[2]] for row, single_start in both)
    table("Small problems", (*columns, "mean gap without restarts, %"), rows)


if __name__ == "__main__":
    main()
