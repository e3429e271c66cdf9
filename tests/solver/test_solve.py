import numpy as np
import pytest
import torch
from sklearn.svm import SVC

from benchmarks.exact import global_optimum
from tests.helpers import DEVICES, blobs, flipped
from tests.reference import dropped_rows, kkt_error
from torchl01 import FitWarning, certify, solve


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("rows", "columns", "classes"), [(200, 5, 2), (30, 80, 2), (150, 8, 4), (120, 12, 15)]
)
def test_a_certified_fit_passes_an_independent_check(device, rows, columns, classes):
    x, y = blobs(rows, columns, classes, spread=0.9)
    y = flipped(y, 0.1)[0]
    result = solve(x.to(device), y.to(device), C=2.0)
    assert result.status == "certified"
    assert result.weight.device.type == result.support.device.type == device
    weight, bias = result.weight.cpu(), result.bias.cpu()
    assert kkt_error(x, y, weight, bias) < 2e-3
    dropped = dropped_rows(x, y, weight, bias)
    assert result.dropped.tolist() == dropped.tolist()
    expected = weight.square().sum().item() / 2 + 2 * len(dropped)
    assert result.objective == pytest.approx(expected, rel=1e-5)


def test_shapes_follow_the_number_of_classes():
    two, many = solve(*blobs(classes=2)), solve(*blobs(classes=3))
    assert (two.weight.shape, two.bias.shape, two.multipliers.shape) == ((6,), (), (90,))
    assert (many.weight.shape, many.bias.shape, many.multipliers.shape) == ((3, 6), (3,), (90, 3))


@pytest.mark.parametrize(("rows", "columns"), [(200, 4), (40, 100)])
def test_separable_data_gives_the_hard_margin_svm(rows, columns):
    x, y = blobs(rows, columns, 2, spread=8.0)
    result = solve(x.double(), y, C=1e4, tol=1e-6)
    svc = SVC(kernel="linear", C=1e5, tol=1e-6, max_iter=10**6).fit(x.numpy(), y.numpy())
    np.testing.assert_allclose(result.weight, svc.coef_[0], atol=1e-4)
    assert result.bias.item() == pytest.approx(svc.intercept_[0], abs=1e-3)
    assert result.support.tolist() == sorted(svc.support_)


def test_the_fit_is_the_hard_margin_svm_of_its_kept_rows():
    x, y = blobs(300, 5, 2, spread=0.7)
    result = solve(x, y)
    kept = np.setdiff1d(np.arange(300), result.dropped)
    svc = SVC(kernel="linear", C=1e5, tol=1e-5, max_iter=10**7).fit(
        x[kept].numpy(), y[kept].numpy()
    )
    np.testing.assert_allclose(result.weight, svc.coef_[0], atol=5e-3)


def test_small_problems_come_close_to_the_global_optimum():
    ratios = []
    for seed in range(6):
        x, y = blobs(30, 2, 2, spread=1.2, seed=seed)
        y = flipped(y, 0.1, seed)[0]
        ratios.append(solve(x, y, C=2.0).objective / global_optimum(x, y, 2.0))
    assert min(ratios) > 1 - 1e-6
    assert np.median(ratios) < 1.01


def test_the_intercept_is_free():
    x, y = blobs(150, 4, 3, spread=1.0)
    near, far = solve(x.double(), y), solve(x.double() + 50, y)
    torch.testing.assert_close(far.weight, near.weight, atol=1e-3, rtol=0)


def test_two_classes_of_three_are_the_binary_problem_with_twice_the_cost():
    x, y = blobs(60, 4, 2, spread=3.0)
    binary, joint = solve(x, y, C=20.0), solve(x, 2 * y, C=10.0)
    torch.testing.assert_close(joint.weight[2] - joint.weight[0], binary.weight, atol=2e-3, rtol=0)
    assert joint.objective == pytest.approx(binary.objective / 2, rel=2e-3)


@pytest.mark.parametrize("classes", [2, 3])
def test_sample_and_class_weights_both_reach_the_objective(classes):
    x, y = blobs(120, 4, classes, spread=0.7)
    rows = torch.rand(120, generator=torch.Generator().manual_seed(0)) + 0.5
    by_class = torch.arange(1.0, classes + 1)
    result = solve(x, y, 3.0, sample_weight=rows, class_weight=by_class)
    cost = 3 * (rows * by_class[y])[result.dropped].sum()
    assert result.objective == pytest.approx(
        float(result.weight.square().sum() / 2 + cost), rel=1e-5
    )
    assert result.status == "certified"


def test_a_heavy_row_is_kept_where_a_light_one_is_dropped():
    x, y = blobs(80, 10, 2, spread=0.3)
    row = solve(x, y).dropped[0]
    assert row not in solve(x, y, sample_weight=torch.ones(80).index_fill(0, row, 1e3)).dropped


def test_balanced_weights_are_inverse_to_class_size():
    x, y = blobs(150, 3, 3, spread=0.8)
    y = (y == 0).long()
    balanced = solve(x, y, class_weight="balanced")
    explicit = solve(x, 2 * y - 1, class_weight={-1: 0.75, 1: 1.5})
    assert torch.equal(balanced.weight, explicit.weight)


def test_weight_zero_and_ignored_labels_leave_rows_out():
    x, y = blobs(100, 4, 3, spread=0.8)
    used = torch.arange(100) % 4 > 0
    rows, plain = used.nonzero()[:, 0], solve(x[used], y[used])
    for result in solve(x, y, sample_weight=used), solve(x, y.masked_fill(~used, -100)):
        torch.testing.assert_close(result.weight, plain.weight)
        assert torch.equal(result.dropped, rows[plain.dropped])
        assert not result.multipliers[~used].any()


def test_a_warm_start_takes_fewer_iterations_and_ends_no_worse():
    x, y = blobs(600, 10, 4, spread=0.7)
    cold = solve(x, y)
    warm = solve(x, y, warm_start=cold)
    assert warm.status == "certified"
    assert warm.n_iter < cold.n_iter
    assert warm.objective <= cold.objective * 1.002


def test_a_useless_warm_start_is_not_followed():
    x, y = blobs(200, 6, 3, spread=1.0)
    cold = solve(x, y)
    warm = solve(x, y, warm_start=(cold.weight.roll(1, 0), cold.bias))
    assert torch.equal(warm.weight, cold.weight)


def test_a_tiny_cost_gives_a_constant_fit_and_says_so():
    x, y = blobs(50, 3, 3)
    with pytest.warns(FitWarning, match="Raise C"):
        result = solve(x, y > 0, C=1e-5)
    assert result.status == "constant"
    assert not result.weight.any()
    assert result.bias == 1
    assert result.objective == pytest.approx(17e-5)


def test_the_iteration_limit_returns_the_best_point_seen():
    x, y = blobs(300, 5, 2, spread=0.6)
    with pytest.warns(FitWarning, match="max_iter"):
        result = solve(x, y, max_iter=9)
    assert (result.status, result.n_iter) == ("max_iter", 9)
    assert result.objective <= min(line["objective"] for line in result.history) * (1 + 1e-6)
    assert not certify(x, y, result.weight, result.bias, result.multipliers)


def test_a_modest_iteration_limit_is_spent_on_the_finish():
    assert solve(*blobs(300, 5, 2, spread=0.6), max_iter=50).status == "certified"


def test_the_history_follows_the_phases():
    result = solve(*blobs(300, 5, 2, spread=0.6))
    assert [line["iteration"] for line in result.history] == list(range(1, result.n_iter + 1))
    assert list(dict.fromkeys(line["phase"] for line in result.history)) == [
        "start",
        "path",
        "finish",
    ]
    assert result.history[-1]["working_set"] == len(result.support)


def test_the_progress_bar_shows_only_when_asked_off_a_terminal(capsys):
    solve(*blobs())
    assert capsys.readouterr().err == ""
    solve(*blobs(), progress=True)
    assert "0/1 SVM" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"C": 0}, "C must be a positive"),
        ({"C": float("nan")}, "C must be a positive"),
        ({"tol": -1}, "tol must be a positive"),
        ({"max_iter": 0}, "max_iter must be an integer"),
        ({"method": "newton"}, "method must be"),
        ({"sigma": 2.0}, "sigma belongs to"),
        ({"class_weight": "auto"}, "must be 'balanced'"),
        ({"class_weight": [1, 2]}, "class_weight must be 3"),
        ({"class_weight": {7: 1.0}}, "names 7"),
        ({"sample_weight": -torch.ones(90)}, "sample_weight .* row 0"),
        ({"sample_weight": torch.zeros(90)}, "at least two classes"),
        ({"warm_start": (torch.zeros(3, 5), torch.zeros(3))}, "weight must have shape"),
        ({"kernel": "cosine"}, "kernel must be one of"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(*blobs(), **options)
