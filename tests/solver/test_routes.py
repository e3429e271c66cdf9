"""The routes that large problems take, forced on small ones and checked independently."""

import math

import pytest
import torch

from tests.data import DEVICES, blobs, flipped
from tests.reference import kkt_error
from torchl01 import L01SVMHead, solve
from torchl01.solver import fit
from torchl01.solver.kernel import feature_map as kernel_map
from torchl01.solver.linear import feature_map, operator
from torchl01.solver.methods import preconditioners
from torchl01.solver.phases import guided

ROUTES = {
    "bordered": {(preconditioners, "_REFACTOR_BELOW"): 0},
    "deflated": {
        (preconditioners, "_DEFLATE_ABOVE"): 0,
        (preconditioners, "_DEFLATED_UNKNOWNS"): 60,
    },
    "intercepts deflated": {
        (preconditioners, "_DEFLATE_ABOVE"): 0,
        (preconditioners, "_DEFLATED_UNKNOWNS"): 0,
    },
    "no preconditioner": {
        (preconditioners, "_LARGEST_FACTOR"): 0,
        (preconditioners, "_MOST_CLASSES"): 0,
    },
    "sampled operator": {(operator, "_CLASSES_A_SCORE"): 0.1},
    "streamed": {(operator, "_LEAST_CACHE_BYTES"): 0},
}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_reaches_a_true_optimum_on_the_inputs_device(monkeypatch, route, device):
    monkeypatch.setattr(feature_map, "_ALWAYS_EXACT", 0)
    for (module, name), value in ROUTES[route].items():
        monkeypatch.setattr(module, name, value)
    x, y = blobs(400, 300, 4, spread=0.12)
    features, labels = x.half().to(device) if route == "streamed" else x.to(device), y.to(device)
    with torch.device("meta"):
        result = solve(features, labels, C=0.01)
    assert result.status == "certified"
    assert kkt_error(features.cpu(), y, result.weight.cpu(), result.bias.cpu()) < 2e-3


@pytest.mark.parametrize("device", DEVICES)
def test_many_rows_are_sampled_at_first_and_all_certified(monkeypatch, device):
    x, y = blobs(300_000, 20, 2, spread=0.25)
    scans, scan = [], fit.scan

    def spy(problem, state, *args):
        scans.append(state.quota is not None)
        return scan(problem, state, *args)

    monkeypatch.setattr(fit, "scan", spy)
    features, labels = x.to(device), y.to(device)
    with torch.device("meta"):
        result = solve(features, labels)
    assert scans[0] and not scans[-1]
    assert math.isnan(result.history[0]["objective"])
    assert result.status == "certified"
    assert kkt_error(x, y, result.weight.cpu(), result.bias.cpu()) < 2e-3


@pytest.mark.parametrize(("classes", "spread"), [(2, 0.4), (5, 0.8), (5, 2.0)])
def test_a_guided_fit_on_screened_rows_ends_where_one_on_all_does(monkeypatch, classes, spread):
    x, y = blobs(4000, 6, classes, spread=spread)
    expected = L01SVMHead(6, classes).fit(x, y)
    monkeypatch.setattr(feature_map.LinearMap, "capacity", lambda *_: 60)
    monkeypatch.setattr(guided, "_TALL", 1)
    head = L01SVMHead(6, classes).fit(x, y)
    assert all(math.isnan(line["objective"]) for line in head.result.history)
    assert head.result.status == "certified"
    assert (head.weight - expected.weight).norm() < 0.01 * expected.weight.norm()


def test_a_sample_keeps_a_rare_class():
    x, y = blobs(60_000, 4, 2, spread=4.0)
    used = (y == 0) | (torch.arange(60_000) < 10)
    result = solve(x[used], y[used], C=10.0)
    assert (result.status, len(result.dropped)) == ("certified", 0)


@pytest.mark.parametrize("device", DEVICES)
def test_gradient_steps_with_a_kernel_end_near_the_direct_ones(monkeypatch, device):
    x, y = (tensor.to(device) for tensor in blobs(800, 10, 3, spread=0.6))
    y = flipped(y.cpu(), 0.1)[0].to(device)
    monkeypatch.setattr(kernel_map, "_LARGEST_DIRECT", 10**6)
    direct = solve(x, y, 4.0, kernel="rbf")
    monkeypatch.setattr(kernel_map, "_LARGEST_DIRECT", 0)
    with torch.device("meta"):
        gradient = solve(x, y, 4.0, kernel="rbf")
    assert direct.status == gradient.status == "certified"
    assert gradient.objective == pytest.approx(direct.objective, rel=0.05)


def test_a_remembered_factor_may_hold_rows_that_have_left_the_block(monkeypatch):
    x, y = blobs(300, 6, 2, spread=0.6, seed=2)
    expected = solve(x.double(), y, 8.0, kernel="rbf")
    monkeypatch.setattr(kernel_map, "_SMALL", 0)
    monkeypatch.setattr(preconditioners, "_REFACTOR_BELOW", 0)
    monkeypatch.setattr(preconditioners, "_MOST_BORDER", 0.5)
    operator_of, gram, outside = kernel_map.KernelMap.operator, kernel_map.KernelMap.gram, []

    def on_a_fresh_block(features, working):
        features.block = None
        return operator_of(features, working)

    def checked(features, left, right, dtype):
        outside.append(not features.block.covers(torch.cat([left, right])))
        found = gram(features, left, right, dtype)
        truth = features.kernel(x[left].double(), x[right].double()) / features.scale**2
        torch.testing.assert_close(found, truth)
        return found

    monkeypatch.setattr(kernel_map.KernelMap, "operator", on_a_fresh_block)
    monkeypatch.setattr(kernel_map.KernelMap, "gram", checked)
    result = solve(x.double(), y, 8.0, kernel="rbf")
    assert any(outside)
    assert result.status == "certified"
    assert result.objective == pytest.approx(expected.objective, rel=0.05)


def test_a_guided_path_that_stalls_solves_in_full_and_ends_at_the_same_point(monkeypatch):
    x, y = blobs(6000, 40, 10, spread=0.4)
    monkeypatch.setattr(guided, "_STALLED", math.inf)
    expected = L01SVMHead(40, 10).fit(x, y)
    monkeypatch.setattr(guided, "_STALLED", 0.0)
    head = L01SVMHead(40, 10).fit(x, y)
    assert head.result.status == expected.result.status == "certified"
    path = [line for line in head.result.history if line["phase"] == "path"]
    assert path[-1]["stationarity"] < 1e-3
    assert (head.weight - expected.weight).norm() < 0.01 * expected.weight.norm()
