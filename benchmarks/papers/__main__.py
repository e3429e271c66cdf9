"""Rerun the papers' experiments beside scikit-learn, and print Markdown tables."""

import argparse
import time
from pathlib import Path

from benchmarks.measure import table
from benchmarks.papers import kernel, linear, mkl, printed
from benchmarks.papers.protocol import Bench
from benchmarks.papers.tables import SUMMARY

PARTS = {
    "synthetic": linear.synthetic,
    "linear": linear.real,
    "flips": linear.flips,
    "kernel": kernel.tuned,
    "untuned": kernel.untuned,
    "mkl": mkl.quadrants,
    "printed": printed.algorithms,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.npz files")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sets", nargs="+", help="use only these files' names, and perhaps digits")
    parser.add_argument("--splits", type=int, default=10, help="at most this many folds or seeds")
    parser.add_argument("--workers", type=int, default=2, help="single-thread processes")
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if min(options.splits, options.workers) < 1:
        parser.error("--splits and --workers must be at least 1")
    bench = Bench(options.data, options.sets, options.splits, options.workers)
    summary = []
    for part in options.parts:
        start = time.perf_counter()
        summary += PARTS[part](bench) or []
        print(f"\n(Part `{part}` took {time.perf_counter() - start:.0f} s.)", flush=True)
    if summary:
        table("Means", SUMMARY, summary)


if __name__ == "__main__":
    main()
