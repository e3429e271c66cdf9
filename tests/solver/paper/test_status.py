from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from torchl01 import FitWarning, L01KernelHead, L01MKLHead, L01SVMHead, certify, solve
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import make_training_set
from torchl01.kernels import Gaussian
from torchl01.solver import paper
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
KERNELS = [None, Gaussian(), [Gaussian(), Gaussian(0.5)]]
DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]


def blobs(gap, m=40):
    y = torch.arange(m) % 2
    noise = torch.randn(m, 2, generator=torch.Generator().manual_seed(0))
    return noise + gap * (y[:, None] - 0.5), y


def met_the_stop_rule(result):
    return all(value < 1e-3 for key, value in result.history[-1].items() if "eta" in key)


@pytest.mark.parametrize("kernel", [None, KERNELS[2]])
def test_a_band_below_two_never_leaves_the_constant_start(kernel):
    with pytest.warns(FitWarning, match="constant.*Change C and sigma"):
        result = solve(*blobs(3), kernel=kernel, method="paper")
    assert result.status == "constant"
    assert result.n_iter <= 2
    assert not result.weight.any()


@pytest.mark.parametrize(("kernel", "limit"), [(None, 1000), ("rbf", 100), (KERNELS[2], 1000)])
def test_a_cycling_run_ends_at_the_limit_of_its_paper(kernel, limit):
    with pytest.warns(FitWarning, match=f"no certificate after {limit} iterations"):
        result = solve(*blobs(1), 4.0, kernel=kernel, method="paper", sigma=0.5)
    assert (result.status, len(result.history)) == ("max_iter", limit)
    lowest = min(line["objective"] for line in result.history)
    assert result.objective == pytest.approx(lowest, rel=1e-5)


def test_meeting_the_stop_rule_is_certified_only_if_the_certificate_agrees():
    x, y = blobs(6)
    statuses = set()
    for C in 4.0, 16.0:
        for sigma in 0.25, 0.5, 1.0:
            result = solve(x, y, C, method="paper", sigma=sigma)
            if met_the_stop_rule(result):
                verdict = certify(x, y, result.weight, result.bias, result.multipliers, C)
                assert result.status == ("certified" if verdict else "early_stopped")
                statuses.add(result.status.value)
    assert "early_stopped" in statuses


@pytest.mark.parametrize(
    ("kernel", "sigma"), [(None, 1.0), (Gaussian(0.3), 64.0), ([Gaussian(0.3)], 2.0)]
)
def test_a_run_that_converges_on_a_few_rows_is_certified(kernel, sigma):
    x, y = torch.eye(6, dtype=torch.float64), torch.tensor([0, 1, 0, 1, 0, 1])
    result = solve(x, y, 256.0, kernel=kernel, method="paper", sigma=sigma)
    assert result.status == "certified"
    assert result.objective == pytest.approx(3, rel=1e-2)


def test_a_run_that_overflows_returns_finite_weights():
    x, y = blobs(1)
    result = solve(x.double() * 1e5, y, 1e301, method="paper", sigma=1e300)
    assert result.status in ("max_iter", "constant")
    assert result.n_iter < 1000
    assert result.weight.isfinite().all()
    assert result.bias.isfinite()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("device", DEVICES)
def test_every_tensor_is_made_on_the_device_of_the_input(kernel, device):
    x, y = (tensor.to(device) for tensor in blobs(2))
    settings = {"kernel": kernel, "method": "paper", "max_iter": 5}
    expected = solve(x, y, 4.0, **settings)
    with torch.device("meta"):
        result = solve(x, y, 4.0, **settings)
    assert (result.weight.device, result.weight.dtype) == (x.device, torch.float32)
    assert torch.equal(result.weight, expected.weight)


@pytest.mark.parametrize("kernel", KERNELS)
def test_an_ignored_row_is_left_out(kernel):
    x, y = blobs(2)
    settings = {"kernel": kernel, "method": "paper", "max_iter": 5}
    result = solve(x, torch.cat([y[:1] * 0 - 100, y[1:]]), 4.0, **settings)
    expected = solve(x[1:], y[1:], 4.0, **settings)
    assert result.objective == pytest.approx(expected.objective)
    assert torch.equal(result.dropped, expected.dropped + 1)


@pytest.mark.parametrize(
    ("kind", "kernel"), list(zip([L01SVMHead, L01KernelHead, L01MKLHead], KERNELS, strict=True))
)
def test_a_head_scores_as_the_iterate_that_it_keeps(kind, kernel):
    x, y = blobs(2)
    kernels = [] if kernel is None else [kernel]
    head = kind(2, 2, *kernels, C=4.0, method="paper", sigma=0.5, max_iter=20).fit(x, y)
    best = min(head.result.history, key=lambda line: line["objective"])
    assert (head.predict(x) != y).sum() == best["misclassified"] < 20


def test_what_the_papers_do_not_cover_is_refused():
    x, y = blobs(2)
    with pytest.raises(ValueError, match="3 classes"):
        solve(x, torch.arange(40) % 3, method="paper")
    for weights in {"sample_weight": y + 1}, {"class_weight": [1, 2]}:
        with pytest.raises(ValueError, match="weights"):
            solve(x, y, method="paper", **weights)
    for kernel in KERNELS[1:]:
        with pytest.raises(MemoryError, match="40 x 40.*memory_mb to 1,"):
            solve(x, y, kernel=kernel, method="paper", memory_mb=0.03)


@pytest.mark.parametrize("spread", [{"ranks": SimpleNamespace(size=2)}, {"own": slice(0, 20)}])
def test_rows_of_several_ranks_are_refused(spread):
    data = make_training_set(*blobs(2), ranks=Ranks())
    problem = Problem(
        data=replace(data, **spread),
        feature_map=LinearMap(data.x, data.ranks),
        input_C=1.0,
        tol=1e-3,
    )
    with pytest.raises(ValueError, match="process group"):
        paper.solve(problem, 1.0, None)
