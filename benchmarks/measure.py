"""Time and memory, each method in a fresh process, and Markdown tables of them."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.data import Split
from benchmarks.methods import Fit

T = TypeVar("T")
COLUMNS = ("method", "fit, s", "memory, MB", "accuracy, %", "support vectors", "status")


def _resident_mb(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def timed(work: Callable[[], T]) -> tuple[T, float, float]:
    """The outcome, the seconds, and the peak growth of resident memory in MB (on Linux)."""
    Path("/proc/self/clear_refs").write_text("5")
    before, start = _resident_mb("VmRSS"), time.perf_counter()
    outcome = work()
    return outcome, time.perf_counter() - start, _resident_mb("VmHWM") - before


def spread(values: Sequence[float], digits: int = 2) -> str:
    """The mean, and the standard deviation over seeds if there are several."""
    mean = f"{statistics.mean(values):.{digits}f}"
    return mean if len(values) == 1 else f"{mean} ± {statistics.stdev(values):.{digits}f}"


def _run(data: Callable[[int], Split], method: Callable[[Split], Fit], seeds: int) -> list[str]:
    runs = []
    for seed in range(seeds):
        split = data(seed)
        model, seconds, memory = timed(method(split))
        support = model.support() if model.support else None
        runs.append((seconds, memory, model.accuracy(split), support, model.status))
    times, memories, accuracies, supports, statuses = zip(*runs, strict=True)
    extremes = f" ({min(times):.2f} to {max(times):.2f})" if seeds > 1 else ""
    return [
        f"{statistics.median(times):.2f}{extremes}",
        f"{max(memories):.0f}",
        spread(accuracies),
        "" if supports[0] is None else f"{statistics.median(supports):.0f}",
        ", ".join(sorted(set(statuses))),
    ]


def isolated(data: Callable[[int], Split], method: Callable[[Split], Fit], seeds: int) -> list[str]:
    """One method's cells under `COLUMNS`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, data, method, seeds).result()


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as it arrives."""
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
