import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.datasets import make_blobs

from torchl01 import FitWarning, L01KernelHead, L01SVMHead, solve
from torchl01.plots import plot_boundary, plot_margins, plot_path


@pytest.fixture(autouse=True)
def no_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module", params=[(L01SVMHead, 3), (L01KernelHead, 2)], ids=["linear", "rbf"])
def fit(request):
    kind, classes = request.param
    x, y = make_blobs(90, centers=classes, cluster_std=1.3, random_state=0)
    y = 2 * y - 1 if classes == 2 else y
    return kind(2, classes).fit(x, y), x, y


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
def test_the_path_shows_the_history_of_either_method(fit):
    head, x, y = fit
    for result in head.result, solve(x, y == 1, 4.0, method="paper", max_iter=9):
        figure = plot_path(result)
        lines = [figure.axes[0].lines[0], *figure.axes[1].lines, *figure.axes[2].lines]
        keys = "objective", "working_set", "stationarity", "feasibility"
        for line, key in zip(lines, keys, strict=True):
            np.testing.assert_array_equal(line.get_ydata(), [r[key] for r in result.history])
        assert legend(figure)[0].startswith(result.status.value)


def test_the_histogram_counts_each_row_once_in_its_group(fit):
    head, x, y = fit
    bars = plot_margins(head, x, y).axes[0].containers
    wrong = (head.predict(x).numpy() != y).sum()
    short = len(head.result.dropped) + len(head.result.support)
    counts = [group.datavalues.sum() for group in bars]
    assert counts == pytest.approx([wrong, short - wrong, len(y) - short], abs=1)
    assert sum(counts) == len(y)


def test_the_boundary_marks_the_support_and_dropped_rows_of_the_result(fit):
    head, x, y = fit
    *_, crosses, rings, _ = plot_boundary(head, x, y).axes[0].collections
    np.testing.assert_array_equal(crosses.get_offsets(), x[head.result.dropped.numpy()])
    np.testing.assert_array_equal(rings.get_offsets(), x[head.result.support])


def test_a_loaded_head_draws_on_the_given_axes_without_its_ignored_rows(fit):
    head, x, y = fit
    loaded = type(head)(2, head.num_classes)
    loaded.load_state_dict(head.state_dict())
    figure, ax = pyplot.subplots()
    assert plot_margins(loaded, x, np.where(np.arange(90) < 10, -100, y), ax) is figure
    assert sum(group.datavalues.sum() for group in ax.containers) == 80
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_constant_fit_draws_with_no_support():
    x, y = make_blobs(20, centers=2, random_state=0)
    with pytest.warns(FitWarning):
        head = L01SVMHead(2, 2, method="paper").fit(x, y)
    assert legend(plot_boundary(head, x, y)) == ["support (0)", "dropped (10)"]
    assert legend(plot_margins(head, x, y))[0] == "misclassified (10)"
    plot_path(head.result).canvas.draw()


def test_bad_input_is_named_before_a_figure_is_opened(fit):
    head, x, y = fit
    with pytest.raises(ValueError, match="2 features, not 3"):
        plot_boundary(L01SVMHead(3, 2), x, y)
    with pytest.raises(RuntimeError, match="not fitted"):
        plot_margins(L01SVMHead(2, 2), x, y)
    with pytest.raises(ValueError, match="labels must have shape"):
        plot_margins(head, x, y[1:])
    with pytest.raises(ValueError, match="needs a Result"):
        plot_path(None)
    assert not pyplot.get_fignums()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "torchl01.plots")
    with pytest.raises(ModuleNotFoundError, match=r"\[plot\]"):
        importlib.import_module("torchl01.plots")


def test_the_example_writes_three_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["plots.py", str(tmp_path)])
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "plots.py"))
    assert {path.stem for path in tmp_path.glob("*.png")} == {"boundary", "margins", "path"}
