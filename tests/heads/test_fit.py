import numpy as np
import pytest
import torch

from tests.helpers import DEVICES, HEADS, accuracy, blobs, flipped
from torchl01 import FitWarning, L01SVMHead, certify
from torchl01.solver import conversion


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", HEADS)
def test_wrong_labels_are_overruled_whatever_the_default_device(kind, device):
    x, y = blobs(300, spread=3.0)
    head = kind(6, 3).to(device)
    features, labels = x.to(device), flipped(y, 0.25)[0].to(device)
    with torch.device("meta"):
        assert head.fit(features, labels, torch.ones(300, device=device)) is head
        head.loss(features, labels), head.audit(features, labels), head.calibrate(features, labels)
    assert accuracy(head, *(tensor.to(device) for tensor in blobs(600, spread=3.0, seed=1))) > 0.95
    assert not list(head.parameters())


@pytest.mark.parametrize("kind", HEADS)
def test_fits_repeat_exactly_and_leave_the_global_generator_alone(kind):
    x, y = blobs(spread=0.8)
    state = torch.get_rng_state()
    first, second = kind(6, 3).fit(x, y), kind(6, 3).fit(x, y)
    assert torch.equal(first(x), second(x))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: y.bool(),
        lambda y: y.to(torch.uint8),
        lambda y: (2 * y - 1).int(),
        lambda y: (2 * y - 1).float(),
        lambda y: y.numpy().astype(np.int16),
    ],
)
def test_labels_come_back_as_they_were_given(labels):
    x, y = blobs(40, classes=2, spread=4.0)
    given = torch.as_tensor(labels(y))
    head = L01SVMHead(6, 2).fit(x, labels(y))
    torch.testing.assert_close(head.predict(x), given)
    assert torch.equal(head.decision_function(x) > 0, y.bool())
    assert head.loss(x, given) == head.loss(x, y) < 0.12


def test_minus_one_is_dropped_only_when_asked():
    x, y = blobs()
    y[::5] = -1
    with pytest.raises(ValueError, match="out of range at row 0"):
        L01SVMHead(6, 3).fit(x, y)
    head = L01SVMHead(6, 3, ignore_index=-1).fit(x, y)
    assert torch.equal(head.weight, L01SVMHead(6, 3).fit(x[y >= 0], y[y >= 0]).weight)


def test_the_result_is_in_the_units_of_the_features():
    x, y = blobs(200, spread=0.7)
    x = 30 * x + 5
    head = L01SVMHead(6, 3, C=3.0).fit(x, y)
    found = certify(x, y, head.weight, head.bias, head.result.multipliers, head.result.C)
    assert found
    assert found.objective == pytest.approx(head.result.objective)
    assert pytest.approx(3 / x.var(0, correction=0).sum().item(), rel=1e-4) == head.result.C


@pytest.mark.parametrize(("classes", "each"), [(2, 5), (10, 5), (100, 5), (100, 30), (3, 6000)])
def test_the_default_cost_serves_few_and_many_rows_and_classes(classes, each):
    head = L01SVMHead(64, classes).fit(*blobs(classes * each, 64, classes, spread=0.9))
    assert head.result.status == "certified"
    assert accuracy(head, *blobs(2000, 64, classes, spread=0.9, seed=1)) > 0.95


@pytest.mark.parametrize("kind", HEADS)
def test_the_default_cost_keeps_a_rare_class(kind):
    x, y = blobs(1200, 10, 3, spread=2.0)
    used = (y > 0) | (torch.arange(1200) < 24)
    test, labels = blobs(900, 10, 3, spread=2.0, seed=1)
    assert accuracy(kind(10, 3).fit(x[used], y[used]), test[labels == 0], 0) > 0.85


def test_only_a_given_cost_lets_a_large_column_make_the_fit_constant():
    x, y = blobs(60, 4, 2, spread=3.0)
    x[:, 0] = 300 * torch.linspace(-1, 1, 60)
    with pytest.warns(FitWarning) as caught:
        L01SVMHead(4, 2, C=8.0).fit(x, y)
    assert "constant" in str(caught[0].message)
    assert accuracy(L01SVMHead(4, 2).fit(x, y), x, y) > 0.95


def with_entry(tensor, index, value):
    changed = tensor.clone()
    changed[index] = value
    return changed


@pytest.mark.parametrize("kind", HEADS)
def test_bad_input_is_named_and_the_last_fit_stands(kind):
    x, y = blobs()
    head = kind(6, 3).fit(x, y)
    scores, result = head(x), head.result
    for features, labels, message in [
        (with_entry(x, (7, 2), torch.nan), y, "features .* row 7"),
        (with_entry(x, (9, 0), -torch.inf), y, "features .* row 9"),
        (x[:, :5], y, r"features must have shape \(rows, 6\)"),
        (x[0], y, "features must have shape"),
        (x, y[1:], r"labels must have shape \(90,\)"),
        (x, torch.eye(3)[y], r"labels must have shape.*argmax\(1\)"),
        (x, y * 0, "only one class"),
        (x[:0], y[:0], "no rows"),
        (x, with_entry(y, 4, 3), "labels is out of range at row 4"),
        (x, with_entry(y.float(), 5, 0.5), "whole numbers, but row 5"),
        (x, y.to("meta"), "labels is on device meta"),
        (x * 1j, y, "must be real"),
        (x, ["a"] * 90, "labels must be a dense tensor or array of numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.fit(features, labels)
    assert torch.equal(head(x), scores)
    assert head.result is result


@pytest.mark.parametrize("kind", HEADS)
def test_an_interrupted_fit_leaves_the_last_one_whole(kind, monkeypatch):
    x, y = blobs()
    head = kind(6, 3).fit(x, y)
    before = {key: value.clone() for key, value in head.state_dict().items()}

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(conversion, "make_result", interrupted)
    with pytest.raises(KeyboardInterrupt):
        head.fit(3 * x, y.roll(1))
    torch.testing.assert_close(head.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("kind", HEADS)
def test_an_unfitted_head_scores_zero_and_refuses_to_predict(kind):
    x, y = blobs()
    head = kind(6, 3)
    assert torch.equal(head(x), torch.zeros(90, 3))
    for call in head.predict, head.decision_function, head.predict_proba:
        with pytest.raises(RuntimeError, match="not fitted"):
            call(x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 3), "in_features"),
        ((4, 1), "num_classes"),
        ((4, 3, 0.0), "C must"),
        ((4, 3, -1), "C must"),
    ],
)
def test_a_bad_setting_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        L01SVMHead(*arguments)
