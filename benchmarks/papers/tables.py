"""Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.papers.protocol import Score, mean
from benchmarks.papers.published import Figures


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def _cell(figures: Sequence[float]) -> str:
    accuracy, support, seconds = figures[:3]
    return f"{accuracy:.2f} / {support:.0f} / {seconds:.{2 if seconds >= 1 else 3}f}"


def comparison(
    title: str,
    header: Sequence[str],
    scores: Mapping[Any, list[Score]],
    published: Mapping[Any, Sequence[Figures]] | None = None,
) -> None:
    """A row for each case: our head, its rival, then the paper's figures. Below it, the means."""
    if not scores:
        return
    rows = {case: [*ours, *(published[case] if published else [])] for case, ours in scores.items()}
    if len(rows) > 1:
        rows["mean"] = np.mean([[cell[:3] for cell in row] for row in rows.values()], 0).tolist()
    title += " (accuracy in % / support vectors / seconds)"
    table(title, header, [[case, *map(_cell, row)] for case, row in rows.items()])
    ours, rival = (mean(row[side] for row in scores.values()) for side in (0, 1))
    ratio = np.mean([row[0].support / row[1].support for row in scores.values()])
    print(
        f"{header[1]} against {header[2]}: {ours.accuracy - rival.accuracy:+.2f} points, "
        f"{ours.support / rival.support:.3f} of the support vectors (mean of the rows' ratios: "
        f"{ratio:.3f}), {ours.seconds / rival.seconds:.1f} times the seconds; "
        f"{ours.certified:.0%} of its final fits certified.\n"
    )
