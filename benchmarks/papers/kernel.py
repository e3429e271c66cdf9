"""The experiments of Liu et al."""

from benchmarks.papers import models, published
from benchmarks.papers.protocol import Bench, Score
from benchmarks.papers.tables import comparison

_SETS = list(published.KERNEL[0.0])


def _twonorm_time(scores: dict[str, list[Score]]) -> None:
    if "twonorm" in scores:
        ours, rival = scores["twonorm"]
        print(f"On twonorm the head takes {ours.seconds / rival.seconds:.1f} times SVC's time.\n")


def _against_linear(bench: Bench, kernel_scores: dict[str, list[Score]]) -> None:
    linear = bench.compare(bench.real(kernel_scores), [models.linear_head])
    scores = {name: [kernel_scores[name][0], *row] for name, row in linear.items()}
    figures = {
        name: (published.KERNEL[0.0][name][0], published.KERNEL_PAPER_LINEAR[name])
        for name in scores
    }
    header = ["set", "L01KernelHead", "L01SVMHead", "paper: kernel", "paper: linear"]
    comparison("Liu et al., Table 3", header, scores, figures)


def tuned(bench: Bench) -> None:
    header = ["set", "L01KernelHead", "SVC", "paper: L0/1-KSVM", "paper: LIBSVM"]
    for number, (rate, figures) in enumerate(published.KERNEL.items(), 4):
        scores = bench.compare(bench.real(_SETS, rate), [models.kernel_head, models.kernel_svc])
        if not rate:
            _against_linear(bench, scores)
        comparison(f"Liu et al., Table {number}: {rate:.0%} flipped", header, scores, figures)
        _twonorm_time(scores)


def untuned(bench: Bench) -> None:
    for title, names in ("the sets of Liu et al.", _SETS), ("digits", ["digits"]):
        scores = bench.compare(bench.real(names), [models.untuned_head, models.untuned_svc])
        comparison(f"Default settings on {title}", ["set", "L01KernelHead", "SVC"], scores)
        _twonorm_time(scores)
