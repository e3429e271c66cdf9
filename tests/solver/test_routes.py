"""The routes that large problems take, forced on small ones and checked independently."""

from functools import partial

import pytest
import torch

from benchmarks.settings import NOT_SMALL, always_by, changed
from tests.helpers import DEVICES, blobs, flipped, spying_on
from tests.reference import kkt_error
from torchl01 import solve
from torchl01.linalg.products import chunks_or_empty
from torchl01.solver import working_set
from torchl01.solver.linear.operator import CopiedRows, SampledScores, SharedRows
from torchl01.solver.methods.base import INTERCEPT_DAMPING, Method
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.methods.gradient import Gradient
from torchl01.solver.methods.gram_side import GramSide

NO_SAMPLED_SCORES = {"linear.feature_map._SCORES_PER_READ": 0}
OPERATORS = {
    CopiedRows: NO_SAMPLED_SCORES,
    SharedRows: NO_SAMPLED_SCORES | {"linear.feature_map._MIN_COPY_BYTES": 0},
    SampledScores: {"linear.feature_map._CLASSES_PER_SAMPLED_SCORE": 0.1},
}


def solve_and_check(changes, device, *, classes=4, dtype=torch.float32):
    x, y = blobs(300, 100, classes, spread=0.2)
    features, labels = x.to(device, dtype), y.to(device)
    with changed(changes), torch.device("meta"):
        result = solve(features, labels, C=0.03)
    assert result.status == "certified"
    assert kkt_error(features.cpu(), y, result.weight.cpu(), result.bias.cpu()) < 2e-3


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("method", [FeatureSide, GramSide, Gradient])
def test_every_method_reaches_a_true_optimum_on_the_inputs_device(method, classes, device):
    solve_and_check(always_by(method), device, classes=classes)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("operator", OPERATORS)
def test_every_operator_does_so(operator, dtype, device):
    with spying_on(operator, "margins") as spy:
        solve_and_check(always_by(Gradient) | OPERATORS[operator], device, dtype=dtype)
    assert spy.called or (operator is SampledScores and device != "cpu")


class ByHessianProducts(Method):
    """A further way to solve a working set, as ARCHITECTURE.md says to write one."""

    def factorise(self, curvature, sigma):
        operator, shape = self.operator, self.operator.adjoint(curvature).shape
        units = torch.eye(shape.numel(), dtype=operator.dtype).view(-1, *shape)
        columns = [-operator.descent(each, -curvature * operator.margins(each)) for each in units]
        self.hessian = torch.cat(columns).flatten(1)
        self.hessian.diagonal().view(shape)[..., -1] += INTERCEPT_DAMPING * sigma

    def divide(self, descent):
        return torch.linalg.solve(self.hessian, descent.flatten()).view_as(descent)


def test_a_method_needs_only_to_factorise_and_divide():
    x, y = blobs(90, 3, 3, spread=1.0)
    with changed(always_by(ByHessianProducts)):
        result = solve(x, y)
    assert result.status == "certified"
    assert kkt_error(x, y, result.weight, result.bias) < 2e-3


@pytest.mark.parametrize("device", DEVICES)
def test_many_rows_are_sampled_at_first_and_all_certified(device):
    x, y = blobs(30_000, 20, 2, spread=0.25)
    features, labels = x.to(device), y.to(device)
    with changed(NOT_SMALL), spying_on(working_set, "_thinning") as spy, torch.device("meta"):
        result = solve(features, labels)
    assert spy.called and result.history[0]["working_set"] < 6000
    assert result.status == "certified"
    assert kkt_error(x, y, result.weight.cpu(), result.bias.cpu()) < 2e-3


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_a_scan_in_parts_gives_the_fit_of_a_whole_one(ridge):
    x, y = blobs(600, 8, 4, spread=0.8)
    with changed(NOT_SMALL):
        whole = solve(x.double(), y, ridge=ridge)
        small_parts = partial(chunks_or_empty, elements=500)
        with changed({"scan._MAX_KEPT_SCORES": 0, "scan.chunks_or_empty": small_parts}):
            in_parts = solve(x.double(), y, ridge=ridge)
    assert in_parts.status == "certified"
    torch.testing.assert_close(in_parts.weight, whole.weight)


@pytest.mark.parametrize("changes", [{}, NOT_SMALL], ids=["restarts", "sampled"])
def test_a_rare_class_is_kept(changes):
    x, y = blobs(60_000, 4, 2, spread=4.0)
    used = (y == 0) | (torch.arange(60_000) < 10)
    with changed(changes):
        result = solve(x[used], y[used], C=10.0)
    assert (result.status, len(result.dropped)) == ("certified", 0)


@pytest.mark.parametrize("device", DEVICES)
def test_gradient_steps_with_a_kernel_end_near_the_direct_ones_and_as_sparse(device):
    x, y = (tensor.to(device) for tensor in blobs(500, 30, 3, spread=0.3))
    y = flipped(y.cpu(), 0.1)[0].to(device)
    with changed(always_by(GramSide)):
        direct = solve(x, y, 4.0, kernel="rbf")
    with changed(always_by(Gradient)), torch.device("meta"):
        gradient = solve(x, y, 4.0, kernel="rbf")
    assert direct.status == gradient.status == "certified"
    assert gradient.objective == pytest.approx(direct.objective, rel=0.05)
    assert gradient.weight.any(0).nonzero()[:, 0].tolist() == gradient.support.tolist()
