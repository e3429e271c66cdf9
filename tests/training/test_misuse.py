"""Training that cannot work says so, and the usual tools of training leave the loss intact."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from tests.helpers import blobs, flipped
from torchl01 import FitWarning, L01KernelHead, L01Loss, L01SVMHead

pytestmark = pytest.mark.filterwarnings("error::torchl01.FitWarning")
X, Y = blobs(120, 10)


def messages_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught if each.category is FitWarning]


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
def test_cross_entropy_on_an_unfitted_head_warns_once(kind):
    model = nn.Sequential(nn.Linear(10, 8), kind(8, 3))
    model(X), model.eval()(X)  # A summary or a sanity check is no training.
    (message,) = messages_of(lambda: [cross_entropy(model(X), Y).backward() for _ in range(3)])
    assert "not fitted" in message and "L01Loss" in message


@pytest.mark.parametrize(("first_fit", "fault"), [(False, "not fitted"), (True, "out of date")])
def test_a_head_that_is_used_without_a_refit_warns_once(first_fit, fault):
    backbone, loss = nn.Linear(10, 8), L01Loss(L01SVMHead(8, 3))
    if first_fit:
        loss.head.fit(backbone(X), Y)
    loss(backbone(X), Y).backward()
    (message,) = messages_of(lambda: [loss.head.eval()(backbone(X)) for _ in range(2)])
    assert fault in message and "head.fit" in message


def test_a_right_loop_may_log_the_heads_accuracy():
    backbone, loss = nn.Linear(10, 8), L01Loss(L01SVMHead(8, 3))

    def loop():
        for epoch in range(4):
            loss.head.fit(backbone(X), Y).eval()(backbone(X))
            loss.set_epoch(epoch)
            loss(backbone(X), Y).backward()
            loss.head.train().predict(backbone(X))

    assert messages_of(loop) == []


@pytest.mark.parametrize(("reentrant", "early_stop"), [(False, True), (False, False), (True, True)])
def test_activation_checkpointing_changes_neither_gradients_nor_the_layer(reentrant, early_stop):
    start, labels = nn.Sequential(nn.Linear(10, 32), nn.ReLU()), flipped(Y, 0.25)[0]

    def trained(call):
        backbone, loss = copy.deepcopy(start), L01Loss(L01SVMHead(32, 3))
        for x, y in zip(X.split(30), labels.split(30), strict=True):
            call(lambda x, y: loss(backbone(x), y), x.clone().requires_grad_(), y).backward()
        return backbone[0].weight.grad, loss.layer.weight

    with set_checkpoint_early_stop(early_stop):
        again = trained(lambda *args: checkpoint(*args, use_reentrant=reentrant))
    torch.testing.assert_close(again, trained(lambda step, *batch: step(*batch)))


@pytest.mark.parametrize("new_kind", [L01SVMHead, L01KernelHead])
@pytest.mark.parametrize("old_kind", [L01SVMHead, L01KernelHead])
def test_the_entries_that_fit_load_a_backbone_under_a_new_head_and_loss(old_kind, new_kind):
    def model(head):
        return nn.ModuleDict({"backbone": nn.Linear(10, 16), "head": head, "loss": L01Loss(head)})

    old, new = model(old_kind(16, 3)), model(new_kind(16, 5))
    old.head.fit(old.backbone(X), Y)
    old.loss(old.backbone(X), Y)
    shapes = {name: value.shape for name, value in new.state_dict().items()}
    fitting = {
        key: value for key, value in old.state_dict().items() if value.shape == shapes.get(key)
    }
    missing = new.load_state_dict(fitting, strict=False).missing_keys
    assert torch.equal(new.backbone.weight, old.backbone.weight)
    assert set(missing) == {name for name in shapes if not name.startswith("backbone")}
    assert not new.head.is_fitted and new.head.temperature == 0 and new.loss.layer.steps == 0
    with pytest.raises(RuntimeError, match="Missing key"):
        new.load_state_dict(fitting)
