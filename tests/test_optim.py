import io

import pytest
import torch

from tests.helpers import DEVICES, blobs
from torchl01 import L01KernelHead, L01SVMHead
from torchl01.optim import L01ADMM


def finish(optimizer, x, y):
    while not optimizer.done:
        optimizer.step(x, y)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("classes", [2, 4])
def test_run_to_the_end_it_equals_fit(classes, device):
    x, y = (tensor.to(device) for tensor in blobs(150, 8, classes, spread=0.7))
    head, whole = L01SVMHead(8, classes).to(device), L01SVMHead(8, classes).to(device).fit(x, y)
    optimizer = L01ADMM(head)
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert optimizer.status is optimizer.residuals is None
    objective = optimizer.step(x, y)
    assert (optimizer.status, head.result.n_iter) == ("early_stopped", 1)
    assert max(optimizer.residuals) > 1e-3
    finish(optimizer, x, y)
    assert optimizer.status == "certified"
    assert optimizer.residuals == whole.result.residuals
    assert optimizer.step(x, y) == whole.result.objective < objective
    assert torch.equal(head.weight, whole.weight)


@pytest.mark.parametrize("C", [None, 4.0])
def test_it_resumes_exactly_from_every_step(C):
    def new_head():
        return L01SVMHead(300, 3, C)

    x, y = blobs(300, 300, 3, spread=0.1)
    state = L01ADMM(new_head()).state_dict()
    while True:
        optimizer = L01ADMM(new_head())
        optimizer.load_state_dict(state)
        optimizer.step(x, y)
        if optimizer.done:
            break
        file = io.BytesIO()
        torch.save(optimizer.state_dict(), file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert torch.equal(optimizer.head.weight, new_head().fit(x, y).weight)


def test_other_rows_are_refused_until_a_reset():
    x, y = blobs()
    optimizer = L01ADMM(L01SVMHead(6, 3))
    optimizer.step(x, y)
    for rows, labels in (x[:30], y[:30]), (2 * x, y), (x.flip(0), y.flip(0)):
        with pytest.raises(ValueError, match="same rows"):
            optimizer.step(rows, labels)
    optimizer.reset()
    optimizer.step(x[:30], y[:30])
    assert optimizer.head.result.n_iter == 1


@pytest.mark.parametrize("change", ["order", "two rows", "one cell", "weights", "their scale"])
def test_any_change_to_the_rows_or_their_weights_is_refused(change):
    x, y = blobs()
    weights = torch.linspace(1, 2, 90)
    optimizer = L01ADMM(L01SVMHead(6, 3))
    optimizer.step(x, y, weights)
    if change == "order":
        x = x.roll(3, 0)
    elif change == "two rows":
        x[[0, 3]] = x[[3, 0]]
    elif change == "one cell":
        x[7, 2] += 0.1
    else:
        weights = weights.flip(0) if change == "weights" else 2 * weights
    with pytest.raises(ValueError, match="same rows"):
        optimizer.step(x, y, weights)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_resumed_to_the_end_it_leaves_the_head_as_fit_does(ridge):
    x, y = blobs(150, 8, 3, spread=0.7)
    x, y = torch.cat([x, x[:40]]), torch.cat([y, y[:40]])
    first, second = (L01ADMM(L01SVMHead(8, 3, ridge=ridge)) for _ in range(2))
    first.step(x, y)
    second.load_state_dict(first.state_dict())
    finish(second, x, y)
    whole = L01SVMHead(8, 3, ridge=ridge).fit(x, y)
    assert torch.equal(second.head.noise_matrix, whole.noise_matrix)
    assert torch.equal(second.head.predict_proba(x), whole.predict_proba(x))


def test_foreign_heads_and_states_are_refused():
    with pytest.raises(TypeError, match="L01SVMHead"):
        L01ADMM(L01KernelHead(6, 3))
    optimizer = L01ADMM(L01SVMHead(6, 3))
    with pytest.raises(ValueError, match="not saved by L01ADMM"):
        optimizer.load_state_dict(torch.optim.SGD([torch.zeros(1)]).state_dict())
    with pytest.raises(ValueError, match="newer"):
        optimizer.load_state_dict({**optimizer.state_dict(), "solver": {"format": 99}})
