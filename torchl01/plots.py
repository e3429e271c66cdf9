"""Pictures of a fit. Each function draws on the axes given, or on a new figure, and returns it."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchl01.data.arrays import as_tensor
from torchl01.data.checks import class_indices
from torchl01.extras import needs_extra
from torchl01.heads.base import SingleLabelHead
from torchl01.solver.result import Result

with needs_extra("plot"):
    import matplotlib
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_boundary", "plot_margins", "plot_path"]

_GRID = 300
_BINS = 50


def _new_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _figure(ax: Axes) -> Figure:
    return ax.figure.figure  # The second step leaves a subfigure.


def _array(value: Any) -> NDArray[np.float64]:
    return as_tensor(value, "features").detach().cpu().double().numpy()


@torch.no_grad()
def _scores(head: SingleLabelHead, features: Any) -> NDArray[np.float64]:
    """(rows, classes) scores, from features on any device."""
    rows = as_tensor(features, "features").cpu().to(head.bias.dtype).to(head.bias.device)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(f"features must have shape (rows, columns), not {tuple(rows.shape)}")
    scores = _array(head.decision_function(rows))
    return np.stack([-scores / 2, scores / 2], 1) if scores.ndim == 1 else scores


def _lead(scores: NDArray[np.float64], classes: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each row's score for its entry of `classes`, minus the best of its other scores."""
    own = np.arange(scores.shape[1]) == classes[:, None]
    return scores[own] - np.where(own, -np.inf, scores).max(1)


def _margins(head: SingleLabelHead, features: Any, labels: Any) -> tuple[NDArray[Any], ...]:
    """Which rows are not ignored, and those rows' classes and margins."""
    scores, labels = _scores(head, features), as_tensor(labels, "labels").cpu()
    if labels.shape != (len(scores),):
        raise ValueError(f"labels must have shape ({len(scores)},), not {tuple(labels.shape)}")
    classes = class_indices(labels, "labels", head.num_classes, head.ignore_index).numpy()
    used = classes >= 0
    if not used.any():
        raise ValueError("every label is ignore_index, so there is nothing to draw")
    return used, classes[used], _lead(scores[used], classes[used])


def plot_path(result: Result, axes: Sequence[Axes] | None = None) -> Figure:
    """The objective, the size of the working set and the residuals by iteration, on three axes."""
    if not isinstance(result, Result):
        raise ValueError("plot_path needs a Result; a head has one only after its own call to fit")
    if axes is None:
        axes = list(pyplot.subplots(1, 3, figsize=(10, 3), layout="constrained")[1])
    if len(axes) != 3:
        raise ValueError(f"plot_path needs 3 axes, not {len(axes)}")
    history, steps = result.history, [line["iteration"] for line in result.history]
    panels = {
        "Objective": ["objective"],
        "Working set": ["working_set"],
        "Residuals": ["stationarity", "feasibility"],
    }
    phases = [list(lines) for _, lines in groupby(history, lambda line: line["phase"])]
    for ax, (title, keys) in zip(axes, panels.items(), strict=True):
        values = np.array([[line[key] for line in history] for key in keys], dtype=float)
        for key, series in zip(keys, values, strict=True):
            ax.plot(steps, series, ".-", markersize=3, linewidth=1, label=key)
        if (values > 0).any() and title != "Objective":
            ax.set_yscale("log", nonpositive="mask")
        for number, lines in enumerate(phases[1:]):
            if number % 2 == 0:
                span = lines[0]["iteration"] - 0.5, lines[-1]["iteration"] + 0.5
                ax.axvspan(*span, color="0.92", zorder=0)
        ax.set(title=title, xlabel="Iteration")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    names = dict.fromkeys(str(lines[0]["phase"]) for lines in phases)
    axes[1].set_xlabel(f"Iteration ({', '.join(names)})")
    end = axes[0].axhline(result.objective, color="0.3", linestyle="--", linewidth=1)
    axes[0].legend([end], [f"{result.status}: {result.objective:.4g}"])
    objectives = [line["objective"] for line in history if np.isfinite(line["objective"])]
    if len(objectives) > 2 and objectives[0] > 2 * max(objectives[1:]):
        # The start, which drops nearly every row, would flatten all that follows it.
        low, high = min(*objectives, result.objective), max(*objectives[1:], result.objective)
        room = 0.1 * (high - low or high)
        axes[0].set_ylim(low - room, high + 3 * room)
    axes[2].legend()
    return _figure(axes[0])


def plot_margins(
    head: SingleLabelHead, features: Any, labels: Any, ax: Axes | None = None
) -> Figure:
    """A histogram of each row's score for its label minus its best other score."""
    _, _, margins = _margins(head, features, labels)
    ax = _new_axes(ax, (6, 3.2))
    wrong, kept = margins < 0, margins >= 1 - head.tol
    groups = {
        "misclassified": (margins[wrong], "tab:red"),
        "inside the margin": (margins[~wrong & ~kept], "tab:orange"),
        "on or beyond it": (margins[kept].clip(min=1), "tab:blue"),
    }
    low, high = min(margins.min(), 0), max(margins.max(), 1)
    # A power of two as the width puts an edge at 0 and, unless the range is huge, at 1.
    width = 2.0 ** np.round(np.log2((high - low) / _BINS))
    edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
    ax.hist(
        [values for values, _ in groups.values()],
        edges.tolist(),
        stacked=True,
        color=[colour for _, colour in groups.values()],
        label=[f"{name} ({len(values)})" for name, (values, _) in groups.items()],
    )
    ax.axvline(0, color="black", linewidth=1)
    ax.axvline(1, color="black", linewidth=1, linestyle="--")
    ax.set(xlabel="Margin", ylabel="Rows")
    ax.legend()
    return _figure(ax)


def _marks(
    head: SingleLabelHead, used: NDArray[Any], classes: NDArray[Any], margins: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any], list[str]]:
    """Return masks of the rows to ring and to cross, and what those are called.

    Only a fit's own result tells which rows inside a soft margin it kept.
    """
    result, labels = head.result, np.full(len(used), -1)
    labels[used] = classes
    if result is None or result.labels is None or not np.array_equal(result.labels.cpu(), labels):
        on_margin = np.abs(margins - 1) <= head.tol
        return on_margin, margins < 1 - head.tol, ["on the margin", "short of it"]
    rows = np.flatnonzero(used)
    support, dropped = (np.isin(rows, each.cpu()) for each in (result.support, result.dropped))
    return support, dropped, ["support", "dropped"]


def plot_boundary(
    head: SingleLabelHead, features: Any, labels: Any, ax: Axes | None = None
) -> Figure:
    """A two-feature head's regions and margins. Support rows are ringed, dropped rows crossed."""
    if head.in_features != 2:
        raise ValueError(f"plot_boundary needs a head of 2 features, not {head.in_features}")
    used, classes, margins = _margins(head, features, labels)
    points = _array(features)[used]
    extent = np.ptp(points, axis=0)
    pad = np.where(extent > 0, 0.08 * extent, 1.0)
    grid = np.meshgrid(*np.linspace(points.min(0) - pad, points.max(0) + pad, _GRID).T)
    scores = _scores(head, np.stack(grid, -1).reshape(-1, 2))
    winners = scores.argmax(1)
    palette = matplotlib.colormaps["tab10" if head.num_classes <= 10 else "turbo"]
    count = max(head.num_classes, 10)
    colours = palette(np.linspace(0, 1, count))

    ax = _new_axes(ax, (5, 4.4))
    regions = winners.reshape(_GRID, _GRID)
    shades = ListedColormap(0.85 + 0.15 * colours)
    ax.pcolormesh(*grid, regions, cmap=shades, vmin=-0.5, vmax=count - 0.5, rasterized=True)
    for winner in np.unique(winners):
        lead = _lead(scores, np.full_like(winners, winner)).reshape(_GRID, _GRID)
        for level, style in (0, "solid"), (1, "dashed"):
            if lead.min() < level < lead.max():
                ax.contour(*grid, lead, [level], colors="0.2", linewidths=0.8, linestyles=style)

    support, dropped, names = _marks(head, used, classes, margins)
    x, y, tints = points[:, 0], points[:, 1], colours[classes]
    ax.scatter(x[~dropped], y[~dropped], s=10, c=tints[~dropped])
    ax.scatter(x[dropped], y[dropped], s=22, c=tints[dropped], marker="x", linewidths=1.2)
    rings = ax.scatter(x[support], y[support], s=70, facecolors="none", edgecolors="black")
    cross = ax.scatter([], [], s=22, color="black", marker="x", linewidths=1.2)
    names = [f"{names[0]} ({support.sum()})", f"{names[1]} ({dropped.sum()})"]
    ax.legend([rings, cross], names, loc="upper right")
    return _figure(ax)
