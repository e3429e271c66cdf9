"""The experiments of Liu et al."""

from benchmarks.papers import models, published
from benchmarks.papers.protocol import Bench, Score
from benchmarks.papers.tables import Summary, comparison

_SETS = list(published.KERNEL[0.0])


def _twonorm_time(scores: dict[str, list[Score]]) -> None:
    if "twonorm" in scores:
        ours, rival = scores["twonorm"]
        print(f"On twonorm the head takes {ours.seconds / rival.seconds:.1f} times SVC's time.")


def _against_linear(bench: Bench, kernel_scores: dict[str, list[Score]]) -> Summary:
    linear = bench.compare(bench.real(kernel_scores), [models.linear_head])
    scores = {name: [kernel_scores[name][0], *row] for name, row in linear.items()}
    figures = {
        name: (published.KERNEL[0.0][name][0], published.KERNEL_PAPER_LINEAR[name])
        for name in scores
    }
    header = ["set", "L01KernelHead", "L01SVMHead", "paper: kernel", "paper: linear"]
    return comparison("Liu et al., Table 3: kernel against linear", header, scores, figures)


def tuned(bench: Bench) -> Summary:
    header = ["set", "L01KernelHead", "SVC", "paper: L0/1-KSVM", "paper: LIBSVM"]
    summary = []
    for number, (rate, figures) in enumerate(published.KERNEL.items(), 4):
        scores = bench.compare(bench.real(_SETS, rate), [models.kernel_head, models.kernel_svc])
        if not rate:
            summary += _against_linear(bench, scores)
        title = f"Liu et al., Table {number}: {rate:.0%} flipped"
        summary += comparison(title, header, scores, figures)
        _twonorm_time(scores)
    return summary


def untuned(bench: Bench) -> Summary:
    summary = []
    for title, names in ("the sets of Liu et al.", _SETS), ("digits", ["digits"]):
        scores = bench.compare(bench.real(names), [models.untuned_head, models.untuned_svc])
        header = ["set", "L01KernelHead", "SVC"]
        summary += comparison(f"Default settings on {title}", header, scores)
        _twonorm_time(scores)
    return summary
