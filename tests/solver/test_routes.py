"""The routes that large problems take, forced on small ones and checked independently."""

import math

import pytest
import torch

from benchmarks.settings import solve_with
from tests.helpers import DEVICES, blobs, flipped, spying_on
from tests.reference import kkt_error
from torchl01 import solve
from torchl01.linalg import bordered
from torchl01.solver.kernel.feature_map import KernelMap
from torchl01.solver.linear.operator import DenseOperator, SampledOperator
from torchl01.solver.methods.kernel_gradient import KernelGradient
from torchl01.solver.methods.preconditioners import GramMatrix

# Each route's settings, and a function that only it calls.
ROUTES = {
    "bordered": ({"gram.refactor_below": 0}, bordered, "_extend"),
    "deflated": ({"gram.deflate_above": 0, "gram.deflated_unknowns": 60}, GramMatrix, "_deflated"),
    "intercepts deflated": (
        {"gram.deflate_above": 0, "gram.deflated_unknowns": 0},
        GramMatrix,
        "_deflated",
    ),
    "sampled operator": ({"linear.classes_per_sampled_score": 0.1}, SampledOperator, "margins"),
}
NO_BATCH = {"batch.max_cost": 0}


def solve_and_check(changes, device, dtype=torch.float32):
    x, y = blobs(400, 300, 4, spread=0.12)
    features, labels = x.to(device, dtype), y.to(device)
    with torch.device("meta"):
        result = solve_with(
            {"linear.always_float64": 0, **NO_BATCH, **changes}, features, labels, C=0.01
        )
    assert result.status == "certified"
    assert kkt_error(features.cpu(), y, result.weight.cpu(), result.bias.cpu()) < 2e-3


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_reaches_a_true_optimum_on_the_inputs_device(route, device):
    changes, owner, name = ROUTES[route]
    with spying_on(owner, name) as spy:
        solve_and_check(changes, device)
    assert spy.called or (owner is SampledOperator and device != "cpu")


@pytest.mark.parametrize("device", DEVICES)
def test_the_gram_side_converges_without_a_preconditioner(device):
    with (
        spying_on(GramMatrix, "preconditioner") as asked,
        spying_on(GramMatrix, "_entries") as built,
    ):
        solve_and_check({"gram.max_factor": 0, "gram.max_deflated_classes": 0}, device)
    assert asked.called and not built.called


@pytest.mark.parametrize("device", DEVICES)
def test_rows_beyond_the_cache_are_copied_for_each_product(device):
    with spying_on(DenseOperator, "margins") as spy:
        solve_and_check({"linear.min_cache_bytes": 0}, device, torch.float16)
    assert any(block is None for call in spy.call_args_list for block in call.args[0].cache)


@pytest.mark.parametrize("device", DEVICES)
def test_many_rows_are_sampled_at_first_and_all_certified(device):
    x, y = blobs(30_000, 20, 2, spread=0.25)
    features, labels = x.to(device), y.to(device)
    with torch.device("meta"):
        result = solve_with({"linear.min_capacity": 2000, **NO_BATCH}, features, labels)
    # An iteration on a sample has no objective.
    assert math.isnan(result.history[0]["objective"])
    assert math.isfinite(result.history[-1]["objective"])
    assert result.status == "certified"
    assert kkt_error(x, y, result.weight.cpu(), result.bias.cpu()) < 2e-3


@pytest.mark.parametrize("changes", [{}, NO_BATCH], ids=["restarts", "sampled"])
def test_a_rare_class_is_kept(changes):
    x, y = blobs(60_000, 4, 2, spread=4.0)
    used = (y == 0) | (torch.arange(60_000) < 10)
    result = solve_with(changes, x[used], y[used], C=10.0)
    assert (result.status, len(result.dropped)) == ("certified", 0)


@pytest.mark.parametrize("device", DEVICES)
def test_gradient_steps_with_a_kernel_end_near_the_direct_ones(device):
    x, y = (tensor.to(device) for tensor in blobs(800, 10, 3, spread=0.6))
    y = flipped(y.cpu(), 0.1)[0].to(device)
    with spying_on(KernelGradient, "direction") as spy:
        direct = solve_with({"kernel.max_direct": 10**6}, x, y, 4.0, kernel="rbf")
        assert not spy.called
        with torch.device("meta"):
            gradient = solve_with({"kernel.max_direct": 0}, x, y, 4.0, kernel="rbf")
    assert spy.called
    assert direct.status == gradient.status == "certified"
    assert gradient.objective == pytest.approx(direct.objective, rel=0.05)


def test_a_remembered_factor_may_hold_rows_that_have_left_the_block(monkeypatch):
    x, y = blobs(300, 6, 2, spread=0.6, seed=2)
    expected = solve(x.double(), y, 8.0, kernel="rbf")
    changes = {"kernel.float64_rows": 0, "gram.refactor_below": 0, "gram.max_border_share": 0.5}
    operator_of, gram, outside = KernelMap.operator, KernelMap.gram, []

    def on_a_fresh_block(features, working):
        features.block = None
        return operator_of(features, working)

    def checked(features, left, right, dtype):
        outside.append(not features.block.covers(torch.cat([left, right])))
        found = gram(features, left, right, dtype)
        truth = features.kernel(x[left].double(), x[right].double()) / features.scale**2
        torch.testing.assert_close(found, truth)
        return found

    monkeypatch.setattr(KernelMap, "operator", on_a_fresh_block)
    monkeypatch.setattr(KernelMap, "gram", checked)
    result = solve_with(changes | NO_BATCH, x.double(), y, 8.0, kernel="rbf")
    assert any(outside)
    assert result.status == "certified"
    assert result.objective == pytest.approx(expected.objective, rel=0.05)
