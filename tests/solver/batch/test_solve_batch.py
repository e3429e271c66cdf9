"""`solve_batch`, checked against `certify`, an independent optimality test and `solve`."""

import warnings

import numpy as np
import pytest
import torch

from benchmarks.exact import global_optimum
from tests.helpers import DEVICES, blobs, flipped, spying_on
from tests.reference import dropped_rows, kkt_error
from torchl01 import FitWarning, certify, solve, solve_batch
from torchl01.solver.batch import pieces as cutting
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.methods.gram_side import GramSide

pytestmark = pytest.mark.filterwarnings("ignore:.* fits are constant")


def problems(count, rows, columns, classes=2, spread=0.8):
    drawn = [blobs(rows, columns, classes, spread, seed) for seed in range(count)]
    labels = [flipped(y, 0.1, seed)[0] for seed, (_, y) in enumerate(drawn)]
    return torch.stack([x for x, _ in drawn]), torch.stack(labels)


def assert_certified(batch, x, y):
    assert batch.certified.all()
    for place, result in enumerate(batch):
        checked = certify(x if x.ndim == 2 else x[place], y if y.ndim == 1 else y[place], result)
        assert checked
        assert checked.objective == pytest.approx(result.objective, rel=1e-6)
        assert checked.dropped.tolist() == result.dropped.tolist()
        assert checked.support.tolist() == result.support.tolist()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("shape", "side"),
    [
        ((120, 5, 2), FeatureSide),
        ((20, 60, 2), FeatureSide),
        ((90, 4, 4), FeatureSide),
        ((12, 40, 12), FeatureSide),
        ((80, 120, 2), GramSide),
    ],
)
def test_each_fit_passes_an_independent_check(shape, side, device):
    x, y = problems(6, *shape, spread=1.2)
    with spying_on(side, "factorise") as spy:
        batch = solve_batch(x.to(device), y.to(device), C=3.0)
    assert spy.called
    classes = () if shape[2] == 2 else (shape[2],)
    assert batch.weight.shape == (6, *classes, shape[1]) and batch.weight.device.type == device
    assert batch.multipliers.shape == (6, shape[0], *classes)
    assert_certified(batch, x.to(device), y.to(device))
    for rows, labels, weight, bias, objective in zip(
        x, y, batch.weight.cpu(), batch.bias.cpu(), batch.objective.tolist(), strict=True
    ):
        assert kkt_error(rows, labels, weight, bias) < 2e-3
        stated = weight.square().sum().item() / 2 + 3 * len(
            dropped_rows(rows, labels, weight, bias)
        )
        assert objective == pytest.approx(stated, rel=1e-5)


def test_the_objectives_are_near_the_global_optimum_and_restarts_nearer():
    x, y = problems(12, 24, 2)
    best = np.array([global_optimum(*each, 1.0) for each in zip(x, y, strict=True)])
    batched = solve_batch(x, y).objective.numpy()
    single = np.array([solve(*each).objective for each in zip(x, y, strict=True)])
    assert (np.minimum(batched, single) > best * 0.999).all()
    assert batched.mean() < 1.03 * best.mean() and single.mean() < 1.005 * best.mean()


@pytest.mark.parametrize("classes", [2, 3])
def test_each_problem_has_its_own_cost_and_ridge(classes):
    x, y = (each[0] for each in problems(1, 100, 4, classes))
    costs, ridges = [0.5, 8.0, 0.5, 8.0], [0.0, 0.0, 0.3, 2.0]
    batch = solve_batch(x, y, costs, ridge=ridges, sample_weight=torch.linspace(0.5, 2, 100))
    assert_certified(batch, x, y)
    for result, C, ridge in zip(batch, costs, ridges, strict=True):
        alone = solve(x, y, C, ridge=ridge, sample_weight=torch.linspace(0.5, 2, 100))
        assert result.C == C and result.objective == pytest.approx(alone.objective, rel=0.06)


@pytest.mark.parametrize("shape", [(60, 3, 3), (12, 30, 2)])
def test_padding_changes_nothing_whatever_it_holds(shape):
    x, y = problems(3, *shape)
    padded_x = torch.cat([torch.full((3, 7, shape[1]), 1e20), x], 1)
    padded_y = torch.cat([torch.full((3, 7), -1), y], 1)
    padded = solve_batch(padded_x, padded_y, 2.0, sample_weight=padded_y >= 0)
    ignored = solve_batch(padded_x, padded_y, 2.0, ignore_index=-1)
    expected = solve_batch(x, y, 2.0)
    for batch in padded, ignored:
        torch.testing.assert_close(batch.weight, expected.weight, atol=2e-3, rtol=0)
        assert not batch.multipliers[:, :7].any() and not batch.dropped[:, :7].any()


def test_a_problem_may_lack_classes():
    x, y = problems(3, 60, 4, 4, spread=2.0)
    y[1][y[1] == 2], y[2] = 0, 3
    batch = solve_batch(x, y, 2.0)
    assert batch.status == ["certified", "certified", "constant"]
    assert certify(x[1], y[1], batch[1])
    far = 100 * torch.randn(500, 4, generator=torch.Generator().manual_seed(0))
    assert [each.unique().tolist() for each in batch.predict(far)] == [[0, 1, 2, 3], [0, 1, 3], [3]]
    assert batch.objective[2] == 0


def test_hopeless_problems_are_constant_and_spoil_no_other():
    x, y = problems(6, 100, 4)
    alone = solve_batch(x[:2], y[:2])
    x[2], y[3] = 1.0, 0  # Equal rows, and one class.
    costs, weights = torch.tensor([1, 1, 1, 1, 1e-6, 1]), torch.ones(6, 100)
    weights[5] = 0
    with pytest.warns(FitWarning, match="4 of 6 fits are constant"):
        batch = solve_batch(x, y, costs, sample_weight=weights)
    assert batch.constant.tolist() == [False] * 2 + [True] * 4 == (~batch.certified).tolist()
    torch.testing.assert_close(batch.weight[:2], alone.weight, atol=1e-3, rtol=0)
    assert not batch.weight[2:].any()
    minorities = [int(y[place].bincount(minlength=2).min()) for place in (2, 3, 4)]
    assert batch.objective[2:].tolist() == pytest.approx(
        [minorities[0], 0, minorities[2] * 1e-6, 0]
    )


@pytest.mark.parametrize("classes", [2, 3])
def test_a_precomputed_linear_kernel_gives_the_linear_fit(classes):
    x, y = problems(4, 30, 50, classes, spread=0.3)
    x, new = x.double(), blobs(9, 50, classes)[0].double()
    linear, batch = solve_batch(x, y), solve_batch(x @ x.mT, y, kernel="precomputed")
    assert_certified(batch, x @ x.mT, y)
    expected = linear.decision_function(new)
    torch.testing.assert_close(batch.decision_function(new @ x.mT), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("ridge", [0.0, 1000.0])
def test_a_matrix_that_is_no_kernel_is_never_certified_and_spoils_no_other(ridge):
    x, y = problems(3, 30, 5)
    kernels = torch.exp(-torch.cdist(x, x).square() / 10)
    kernels[1], kernels[2] = -kernels[1], kernels[2].triu()
    with pytest.warns(FitWarning, match="2 of 3 .* positive semidefinite"):
        batch = solve_batch(kernels, y, 10.0, ridge=ridge, kernel="precomputed")
    assert batch.status == ["certified", "max_iter", "max_iter"] and batch.weight.isfinite().all()


@pytest.mark.parametrize("shared", [False, True])
def test_padding_does_not_sway_a_large_problem(shared):
    x, y = blobs(900, 450, 2, spread=0.15)
    expected = solve(x[:700], y[:700], 0.1)
    x[700:] = 1e6
    rows = x if shared else x.expand(2, -1, -1)
    batch = solve_batch(rows, y, [0.1, 0.1], sample_weight=torch.arange(900) < 700)
    assert batch.certified.all()
    assert batch.objective.tolist() == pytest.approx([expected.objective] * 2, rel=0.02)


def test_each_problem_has_the_whole_iteration_limit():
    x, y = problems(2, 100, 4)
    x[0], y[0] = blobs(100, 4, 2, spread=8.0)
    with pytest.warns(FitWarning, match="1 of 2 fits reached no certificate"):
        assert solve_batch(x, y, 100.0, max_iter=5).status == ["certified", "max_iter"]


def test_a_rare_class_in_a_large_batch_ends_as_well_as_alone():
    generator = torch.Generator().manual_seed(1)
    y = (torch.arange(200) < 10).long()
    x = torch.randn(100, 200, 6, generator=generator) + 0.9 * y[:, None]
    batch = solve_batch(x, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        alone = [solve(rows, y) for rows in x[:12]]
    assert batch.status[:12] == [each.status for each in alone]
    ratios = batch.objective[:12] / torch.tensor([each.objective for each in alone])
    assert ratios.max() < 1.15 and ratios.mean() < 1.02


def test_pieces_give_the_same_fits():
    x, y = problems(7, 80, 4)
    with spying_on(cutting, "_result_fields") as spy:
        pieces = solve_batch(x, y, memory_mb=0.15)
    assert spy.call_count >= 3
    torch.testing.assert_close(pieces.weight, solve_batch(x, y).weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_offsets_and_a_far_row_do_no_harm(scale):
    x, y = problems(3, 100, 4, spread=1.5)
    expected = solve_batch(x, y)
    x = (x.double() + 1000) * scale
    torch.testing.assert_close(
        solve_batch(x, y, 1 / scale**2).objective * scale**2, expected.objective, rtol=0.01, atol=0
    )
    x[:, 0] *= 1000
    far = solve_batch(x, y, 1 / scale**2)
    assert far.certified.all() and (far.objective * scale**2 < 1.1 * expected.objective + 1).all()


def test_balanced_weights_apply_to_each_problem():
    x, y = problems(2, 200, 3, spread=1.0)
    y[1, 20:] = 0
    weights = torch.stack([(200 / 2 / each.bincount())[each] for each in y])
    expected = solve_batch(x, y, sample_weight=weights).objective
    found = solve_batch(x, y, class_weight="balanced").objective
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("convert", [lambda y: 2 * y - 1, torch.Tensor.bool, torch.Tensor.float])
def test_predictions_have_the_labels_form(convert):
    x, y = problems(3, 40, 3, spread=3.0)
    batch = solve_batch(x.numpy(), convert(y))
    expected = convert(solve_batch(x, y).predict(x))
    assert torch.equal(batch.predict(x), expected)
    assert torch.equal(batch[-1].predict(x[-1]), expected[-1])
    assert torch.equal(batch.predict(x[0])[0], expected[0])


def test_the_iteration_limit_leaves_the_best_point_and_says_so():
    x, y = problems(3, 100, 4)
    with pytest.warns(FitWarning, match="3 of 3 fits reached no certificate"):
        batch = solve_batch(x, y, max_iter=4)
    assert batch.status == ["max_iter"] * 3 and batch.n_iter.tolist() == [4] * 3
    assert (batch.objective < 1.3 * solve_batch(x, y).objective).all()


@pytest.mark.parametrize("classes", [2, 3])
def test_large_shared_rows_are_solved_as_one_batch(classes):
    x, truth = blobs(1200, 500, 6, spread=0.1)
    y = torch.stack([truth % classes, truth // (6 // classes), truth * 0, truth % classes])
    weights = torch.ones(4, 1200)
    weights[3, ::3] = 0
    with spying_on(cutting, "_result_fields") as spy:
        batch = solve_batch(x, y, 0.05, sample_weight=weights)
    assert spy.call_count == 1
    assert batch.status == ["certified", "certified", "constant", "certified"]
    assert certify(x, y[3], batch[3])
    assert batch.objective[0] == pytest.approx(solve(x, y[0], 0.05).objective, rel=0.05)


def test_large_problems_with_their_own_rows_are_fitted_as_solve_does():
    x, y = problems(2, 700, 600, spread=0.1)
    batch = solve_batch(x, y)
    assert torch.equal(batch.weight[1], solve(x[1], y[1]).weight)


X, Y = torch.ones(3, 8, 2), torch.arange(8) % 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X[0, 0]}, "x must have shape"),
        ({"x": X.index_fill(0, torch.tensor(2), torch.nan)}, "row 0 of problem 2"),
        ({"x": X[:0]}, "no problems"),
        ({"y": Y.expand(3, 8).T}, r"give y\.T"),
        ({"y": Y.expand(2, 8)}, "x has 3, y has 2"),
        ({"y": Y / 2}, "whole numbers"),
        ({"y": Y - 3}, "out of range"),
        ({"C": [1, 0, 1]}, "C must be positive"),
        ({"C": torch.ones(3, 1)}, "C must be a number or"),
        ({"ridge": -1}, "ridge must be"),
        ({"sample_weight": -Y}, "sample_weight must be"),
        ({"kernel": "rbf"}, "pass the kernel matrices"),
        ({"kernel": "precomputed"}, "must be square"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_batch(**{"x": X, "y": Y} | arguments)


def test_labels_with_a_wide_gap_are_refused_before_any_allocation():
    with pytest.raises(ValueError, match="label 900,000 in 40 rows.*without gaps"):
        solve_batch(torch.ones(3, 40, 5), torch.arange(40) % 2 * 900_000)
