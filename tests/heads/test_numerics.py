import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import HEADS, accuracy, blobs, certificate_of
from torchl01 import L01KernelHead, L01SVMHead, solve
from torchl01.linalg import precision


@pytest.mark.parametrize("kind", HEADS)
def test_the_form_of_the_features_does_not_change_the_fit(kind):
    x, y = blobs(60, spread=1.0)
    x = (4 * x).round()
    expected = kind(6, 3).fit(x, y)(x)
    forms = [x.half(), x.bfloat16(), x.to(torch.int16), x.T.contiguous().T, x.numpy()]
    for form in [*forms, x.clone().requires_grad_()]:
        head = kind(6, 3).fit(form, y)
        torch.testing.assert_close(head(form).detach(), expected, atol=0.02, rtol=0)
        assert torch.equal(torch.as_tensor(form).float(), x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_a_large_input_is_never_copied_whole(dtype):
    x, y = blobs(40_000, 256, 3, spread=0.5)
    x, largest = x.to(dtype), 0

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            nonlocal largest
            out = function(*args, **(kwargs or {}))
            dense = isinstance(out, torch.Tensor) and out.layout == torch.strided
            if dense and out.untyped_storage().data_ptr() != x.data_ptr():
                largest = max(largest, out.numel())
            return out

    with Sizes():
        head = L01SVMHead(256, 3).fit(x, y)
    assert head.result.status == "certified"
    assert 0 < largest < x.numel() / 3


@pytest.mark.parametrize("kind", HEADS)
def test_scale_and_offset_do_not_change_predictions(kind):
    (x, y), test = blobs(spread=1.5), blobs(300, spread=1.5, seed=1)[0]
    expected = kind(6, 3).fit(x, y).predict(test)
    for move in (lambda t: t * 1e-6), (lambda t: t * 1e6), (lambda t: t + 1e3):
        head = kind(6, 3).fit(move(x), y)
        assert torch.equal(head.predict(move(test)), expected)
        assert head.result.status == "certified"


DEGENERATE = {
    "constant and dead columns": lambda x, y: (torch.cat([x, 0 * x, 0 * x + 7], 1), y),
    "repeated columns": lambda x, y: (x.repeat(1, 3), y),
    "repeated rows": lambda x, y: (x.repeat(3, 1), y.repeat(3)),
    "rows with two labels": lambda x, y: (torch.cat([x, x[:9]]), torch.cat([y, (y[:9] + 1) % 3])),
    "far more columns than rows": lambda x, y: blobs(12, 3000),
    "rows sorted by class": lambda x, y: (x[y.argsort()], y.sort().values),
    "values on a grid": lambda x, y: (x.sign(), y),
}


@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_is_certified(kind, case):
    x, y = DEGENERATE[case](*blobs(60, spread=1.0))
    assert kind(x.shape[1], 3).fit(x, y).result.status == "certified"


@pytest.mark.parametrize("kind", HEADS)
def test_a_class_of_one_row_is_learnt_and_an_absent_one_never_predicted(kind):
    x, y = blobs(60, classes=4, spread=4.0)
    used = (y != 1) & ((y != 3) | (torch.arange(60) == 3))
    head = kind(6, 5).fit(x[used], y[used])
    anywhere = torch.cat([x, 100 * blobs(500, spread=0.0)[0]])
    assert head(anywhere).isfinite().all()
    assert set(head.predict(anywhere).tolist()) == {0, 2, 3}


@contextlib.contextmanager
def lowered_matmul_precision():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
def test_outer_settings_do_not_reach_the_fit(kind):
    x, y = blobs(300, 200, spread=0.15)
    expected = kind(200, 3).fit(x, y)(x)
    for setting in lowered_matmul_precision(), torch.autocast("cpu"), torch.inference_mode():
        with setting:
            head = kind(200, 3).fit(x.clone(), y)
        features = x.clone().requires_grad_()
        scores = head(features)
        scores[:, 0].sum().backward()
        assert torch.equal(scores, expected)
        assert features.grad.any()


@pytest.mark.parametrize("kind", HEADS)
def test_a_device_without_float64_gets_none_back(kind, monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    x, y = blobs()
    head = kind(6, 3).fit(x, y, torch.ones(90).double().numpy())
    tensors = [*head.buffers(), head.result.weight, head.result.multipliers]
    assert {tensor.dtype for tensor in tensors} == {torch.float32}
    assert accuracy(head, x, y) > 0.95


def test_a_fit_that_overflows_the_heads_dtype_is_refused():
    x, y = blobs()
    with pytest.raises(ValueError, match="overflows the head's torch.float16"):
        L01SVMHead(6, 3).half().fit(x * 1e-8, y)


@st.composite
def problems(draw):
    classes = draw(st.sampled_from([2, 2, 3, 6]))
    rows, columns = draw(st.integers(classes, 50)), draw(st.sampled_from([1, 2, 5, 40]))
    spread, seed = draw(st.sampled_from([0.0, 0.5, 3.0])), draw(st.integers(0, 99))
    x, y = blobs(rows, columns, classes, spread, seed)
    x = draw(st.sampled_from([x, x.round(), x.relu(), x[torch.arange(rows) // 2], 0 * x]))
    x = (x + draw(st.sampled_from([0, 100]))) * draw(st.sampled_from([1e-5, 1, 1e5]))
    return x.to(draw(st.sampled_from([torch.float32, torch.float64, torch.bfloat16]))), y, classes


def assert_status_is_true(x, y, result):
    assert result.weight.isfinite().all()
    assert result.bias.isfinite().all()
    assert certificate_of(result, x, y).certified == (result.status == "certified")
    assert (result.status == "constant") == (not result.weight.any())


@pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(problems(), st.sampled_from([1e-3, 1.0, 1e3]))
def test_any_problem_is_solved_or_constant_and_no_worse_than_constant(problem, C):
    x, y, _ = problem
    result = solve(x, y, C)
    assert_status_is_true(x, y, result)
    assert result.status in ("certified", "constant")
    assert result.objective <= C * (len(y) - y.bincount().max().item()) * (1 + 1e-6)


@pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
@pytest.mark.parametrize("kind", HEADS)
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(problems())
def test_any_head_returns_finite_scores_and_a_true_status(kind, problem):
    x, y, classes = problem
    head = kind(x.shape[1], classes).fit(x, y)
    assert head(x).isfinite().all()
    assert_status_is_true(x, y, head.result)
