"""What a head says stays true of its buffers: rounded, cast, copied or averaged."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from tests.helpers import HEADS, accuracy, blobs
from torchl01 import FitWarning, L01SVMHead


@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("classes", [2, 3])
def test_a_fit_that_float32_cannot_hold_says_so_and_float64_can(kind, classes):
    x, y = blobs(classes=classes, spread=1.0)
    x = x.double()
    with pytest.warns(FitWarning, match=r"rounding.*head.double\(\)"):
        assert kind(6, classes).fit(x + 1.7e9, y).result.status == "early_stopped"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain, wide = kind(6, classes).fit(x, y), kind(6, classes).double().fit(x + 1.7e9, y)
    assert plain.result.status == wide.result.status
    assert plain.result.status == "certified"
    assert torch.equal(plain.predict(x), wide.predict(x + 1.7e9))


@pytest.mark.parametrize("kind", HEADS)
def test_weights_that_are_rounded_or_changed_lose_their_certificate(kind):
    x, y = blobs()
    with pytest.warns(FitWarning, match=r"not certified.*head.float\(\)"):
        assert kind(6, 3).bfloat16().fit(x, y).result.status == "early_stopped"
    head = kind(6, 3).fit(x, y)
    assert pickle.loads(pickle.dumps(head)).double().result.status == "certified"
    assert copy.deepcopy(head).half().result.status == "early_stopped"
    for name in "bias", "weight" if issubclass(kind, L01SVMHead) else "support_vectors":
        changed = copy.deepcopy(head)
        changed.get_buffer(name).copy_(head.get_buffer(name).roll(1, 0))
        assert copy.deepcopy(changed).result.status == "early_stopped"


@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_model_follows_each_fit(kind, use_buffers):
    x, y = blobs(classes=2, spread=1.5)
    signs, model = 2 * y - 1, nn.Sequential(nn.Linear(6, 6), kind(6, 2))
    model[0].load_state_dict({"weight": torch.eye(6), "bias": torch.zeros(6)})
    average = AveragedModel(model, use_buffers=use_buffers)
    for rows in 40, 90:
        model[1].fit(x[:rows], signs[:rows])
        with torch.inference_mode():
            average.update_parameters(model)
        average = pickle.loads(pickle.dumps(average))
        assert accuracy(average.module[1], x, signs) > 0.9
    average(x).sum().backward()
    if not use_buffers:
        assert torch.equal(average(x), model(x))
        assert average.module[1].result.status == model[1].result.status


@pytest.mark.parametrize("kind", HEADS)
@pytest.mark.parametrize("use_buffers", [False, True])
def test_a_head_alone_can_be_averaged_and_keeps_its_temperature(kind, use_buffers):
    x, y = blobs()
    head = kind(6, 3).fit(x, y)
    average = AveragedModel(head, use_buffers=use_buffers)
    average.update_parameters(head)
    average.update_parameters(head.calibrate(x, y))
    torch.testing.assert_close(average.module.predict_proba(x), head.predict_proba(x))


def test_a_head_made_without_storage_is_unfitted():
    head = L01SVMHead(6, 3).to("meta")._apply(lambda each: torch.ones(each.shape))
    assert not head.is_fitted and not head.temperature


def test_a_head_whose_buffers_were_copied_by_hand_is_fitted():
    x, y = blobs()
    head, twin, loaded = L01SVMHead(6, 3).fit(x, y), L01SVMHead(6, 3), L01SVMHead(6, 3)
    for mine, theirs in zip(twin.buffers(), head.buffers(), strict=True):
        mine.copy_(theirs)
    loaded.load_state_dict(twin.state_dict())
    assert torch.equal(twin.predict(x), head.predict(x)) and loaded.label_format.fitted


@pytest.mark.parametrize("kind", HEADS)
def test_a_state_loads_in_inference_mode_and_into_a_head_without_storage(kind):
    x, y = blobs()
    head, fresh = kind(6, 3).fit(x, y), kind(6, 3)
    with torch.inference_mode():
        fresh.load_state_dict(head.state_dict())
    fresh(x.clone().requires_grad_()).sum().backward()
    empty = kind(6, 3).to("meta")
    empty.load_state_dict(head.state_dict(), assign=True)
    assert torch.equal(fresh(x), head(x)) and torch.equal(empty(x), head(x))


@pytest.mark.parametrize("kind", HEADS)
def test_absent_classes_change_no_probability_or_loss(kind):
    (x, y), (unseen, truth) = blobs(spread=1.0), blobs(300, spread=1.0, seed=1)
    narrow = kind(6, 3).fit(x, y).calibrate(unseen, truth)
    strays = torch.cat([unseen, unseen[:5]]), torch.cat([truth, torch.full((5,), 7)])
    wide = kind(6, 10).fit(x, y).calibrate(*strays)
    shares = wide.predict_proba(unseen)
    assert not shares[:, 3:].any()
    torch.testing.assert_close(shares[:, :3], narrow.predict_proba(unseen), atol=1e-3, rtol=0)
    torch.testing.assert_close(wide.loss(unseen, truth), narrow.loss(unseen, truth))
    assert not copy.deepcopy(wide).half().predict_proba(unseen)[:, 3:].any()


def test_a_class_between_the_others_is_not_taken_for_absent():
    x, y = torch.arange(90.0)[:, None] % 3 * 10, torch.arange(90) % 3
    head = L01SVMHead(1, 4).fit(x + 500, y).calibrate(x + 500, y)
    assert head.predict_proba(x + 500).amax(0).round().tolist() == [1, 1, 1, 0]
