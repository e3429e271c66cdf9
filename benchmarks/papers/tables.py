"""Markdown tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.measure import table
from benchmarks.papers.protocol import Score, mean
from benchmarks.papers.published import Figures

SUMMARY = ("experiment", "head", "rival", "paper: its method", "paper: its rival")
Summary = list[list[str]]
"""A row under those headings for each experiment."""


def _cell(figures: Sequence[float]) -> str:
    accuracy, support, seconds = figures[:3]
    return f"{accuracy:.2f} / {support:.0f} / {seconds:.{2 if seconds >= 1 else 3}f}"


def comparison(
    title: str,
    header: Sequence[str],
    scores: Mapping[Any, list[Score]],
    published: Mapping[Any, Sequence[Figures]] | None = None,
) -> Summary:
    """Print for each case our head, its rival and the paper's figures. Return their means."""
    if not scores:
        return []
    rows = {case: [*ours, *(published[case] if published else [])] for case, ours in scores.items()}
    means = np.mean([[cell[:3] for cell in row] for row in rows.values()], 0).tolist()
    if len(rows) > 1:
        rows["mean"] = means
    cells = [[case, *map(_cell, row)] for case, row in rows.items()]
    table(f"{title} (accuracy in % / support vectors / seconds)", header, cells)
    ours, rival = (mean(row[side] for row in scores.values()) for side in (0, 1))
    ratio = np.mean([row[0].support / row[1].support for row in scores.values()])
    print(
        f"\n{header[1]} against {header[2]}: {ours.accuracy - rival.accuracy:+.2f} points, "
        f"{ours.support / rival.support:.3f} of the support vectors (mean of the rows' ratios: "
        f"{ratio:.3f}), {ours.seconds / rival.seconds:.1f} times the seconds; "
        f"{ours.certified:.0%} of its final fits certified."
    )
    summary = [title, *(f"{accuracy:.2f} / {support:.0f}" for accuracy, support, _ in means)]
    return [summary + [""] * (len(SUMMARY) - len(summary))]
