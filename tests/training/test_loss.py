"""`L01Loss` in a plain loop."""

import copy
import io
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, one_hot

from tests.helpers import DEVICES, accuracy, blobs, flipped
from torchl01 import L01KernelHead, L01Loss, L01SVMHead

SAMPLE = Path(__file__).with_name("loss_format_1.pt")


def warmed(classes=3, **options):
    """A loss that has hardened on noisy rows, and those rows."""
    x, y = blobs(120, 16, classes)
    y = flipped(y, 0.25)[0]
    loss = L01Loss(L01SVMHead(16, classes, **options).fit(x, y))
    for epoch in range(3):
        loss.set_epoch(epoch)
        loss(x, y)
    return loss, x, y


def train(x, y, epochs, kind=L01SVMHead, rival=False):
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU())
    head, top = kind(64, 3), nn.Linear(64, 3)
    loss = L01Loss(head)
    optimizer = torch.optim.Adam([*backbone.parameters(), *top.parameters()], 3e-3)
    for epoch in range(epochs):
        if epoch % 5 == 0 and not rival:
            head.fit(backbone(x), y)
        loss.set_epoch(epoch)
        for rows in torch.randperm(len(y)).split(50):
            features = backbone(x[rows])
            optimizer.zero_grad()
            (cross_entropy(top(features), y[rows]) if rival else loss(features, y[rows])).backward()
            optimizer.step()
    return backbone, head.fit(backbone(x), y), loss


def test_a_long_run_does_not_memorise_where_cross_entropy_does():
    (x, y), (unseen, truth) = blobs(600, 30, spread=0.5), blobs(2000, 30, spread=0.5, seed=1)
    given, wrong = flipped(y, 0.3)
    learnt, right = [], []
    for rival in False, True:
        backbone, head, _ = train(x, given, 40, rival=rival)
        learnt.append(accuracy(head, backbone(x[wrong]), given[wrong]))
        right.append(accuracy(head, backbone(unseen), truth))
    assert learnt[0] < learnt[1] - 0.25
    assert right[0] > right[1] + 0.08


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
def test_it_hardens_with_the_noise(kind):
    x, y = blobs(300, 10)
    clean, noisy = (train(x, given, 5, kind)[2].hardness for given in (y, flipped(y, 0.3)[0]))
    assert clean < 0.1 and 1 < noisy <= 2


def test_it_starts_as_smoothed_cross_entropy_even_under_an_unfitted_head():
    x, y = blobs(30, 16)
    loss = L01Loss(L01SVMHead(16, 3))
    weight = loss.layer.weight.clone()
    ours, theirs = x.clone().requires_grad_(), x.clone().requires_grad_()
    loss(ours, y).backward()
    cross_entropy(theirs @ weight[:, :-1].T + weight[:, -1], y, label_smoothing=0.2).backward()
    torch.testing.assert_close(ours.grad, theirs.grad)
    assert not list(loss.parameters()) and not torch.equal(loss.layer.weight, weight)


def test_a_label_that_the_layer_contradicts_has_almost_no_pull():
    x, y = blobs(300, 16)
    given, wrong = flipped(y, 0.1)
    loss = L01Loss(L01SVMHead(16, 3, C=1.0))
    for step in range(200):
        loss.set_epoch(step)
        loss(x, given)
    loss.eval()(x.requires_grad_(), given).backward()
    plain = x.detach().requires_grad_()
    cross_entropy(loss.layer(nn.functional.pad(plain, (0, 1), value=1.0)), given).backward()
    assert x.grad[wrong].norm() < 0.05 * plain.grad[wrong].norm()


def pulls(loss, x, y):
    """What each row pulls towards, read off the gradient. The layer's scores must be x itself."""
    loss.layer.weight.copy_(torch.eye(3, 4))
    loss.counts.fill_(1e6)
    loss.hardened.fill_(1)
    scores = x.clone().requires_grad_()
    loss.eval()(scores, y).backward()
    return -scores.grad * len(y)


def test_only_errors_that_go_one_way_make_a_row_count_for_another_class():
    x, y, loss = torch.tensor([[3.0, 0, 0]] * 2), torch.tensor([0, 1]), L01Loss(L01SVMHead(3, 3))
    loss.noise.copy_(torch.tensor([[0.7, 0.3, 0], [0, 0.7, 0.3], [0.3, 0, 0.7]]))
    right, wrong = pulls(loss, x, y)
    torch.testing.assert_close(wrong, right, atol=0.03, rtol=0)
    loss.noise.copy_((loss.noise + loss.noise.T) / 2)
    right, wrong = pulls(loss, x, y)
    assert wrong.argmax() == 1 and wrong.norm() < right.norm() / 2


def test_a_refit_that_sees_less_noise_does_not_soften_it():
    loss, x, _ = warmed()
    loss.hardened.zero_()
    before = loss.hardness
    loss.head.fit(x, loss.head.predict(x))
    loss.set_epoch(2)
    assert loss.noise.diagonal().min() > 0.95
    assert 0.25 < before == pytest.approx(loss.hardness)


def test_features_that_barely_differ_as_a_new_networks_get_no_head_start():
    x, y = blobs(300, 16)
    y, starts = flipped(y, 0.25)[0], []
    for features in x, 1 + x / 10:
        loss = L01Loss(L01SVMHead(16, 3).fit(features, y))
        loss.set_epoch(0)
        loss(features, y)
        starts.append(loss.hardened)
    assert starts[0] > 0.5 and starts[1] < 0.01


@pytest.mark.parametrize(
    "recode", [lambda y: one_hot(y).float(), torch.Tensor.bool, lambda y: 2.0 * y - 1]
)
def test_every_form_of_a_label_gives_the_same_step(recode):
    loss, x, y = warmed(classes=2)
    twin = copy.deepcopy(loss)
    assert loss(x, y) == twin(x.view(4, 30, 16), recode(y).unflatten(0, (4, 30)))
    assert torch.equal(loss.layer.weight, twin.layer.weight)


def test_a_mixed_label_counts_as_its_parts():
    loss, x, y = warmed()
    mixed = (one_hot(y) + one_hot(y.roll(1))) / 2
    halves = copy.deepcopy(loss).eval()
    halves.counts *= 2
    expected = halves(x.repeat(2, 1), torch.cat([y, y.roll(1)]))
    assert loss.eval()(x, mixed).item() == pytest.approx(expected.item(), rel=0.03)


def test_ignored_rows_get_no_gradient_and_may_be_all():
    loss, x, y = warmed()
    y[:50] = -100
    loss(x.requires_grad_(), y).backward()
    assert not x.grad[:50].any() and x.grad[50:].any(1).all()
    assert loss(x[:50], y[:50]) == 0 == loss(x[:0], y[:0])
    assert loss(x, y).isfinite()


def test_an_overflowing_batch_leaves_it_usable():
    loss, x, y = warmed()
    assert not loss(x * torch.inf, y).isfinite()
    assert all(value.isfinite().all() for value in loss.state_dict().values())


@pytest.mark.parametrize("quiet", [torch.no_grad, torch.inference_mode])
def test_it_learns_only_in_training_and_draws_on_no_global_stream(quiet):
    loss, x, y = warmed()
    before, stream = copy.deepcopy(loss.state_dict()), torch.get_rng_state()
    with quiet():
        loss(x, y)
    loss.eval()(x, y)
    loss.set_epoch(2)
    torch.testing.assert_close(loss.state_dict(), before, rtol=0, atol=0)
    loss.train()(x, y)
    assert torch.equal(torch.get_rng_state(), stream)


@pytest.mark.parametrize("device", DEVICES)
def test_half_precision_and_autocast_do_not_reach_it(device):
    loss, x, y = warmed()
    x, y = x.to(device, torch.bfloat16), y.to(device)
    expected = copy.deepcopy(loss)(x.float(), y)
    with torch.autocast(device, torch.bfloat16):
        assert loss.bfloat16()(x, y) == expected


def test_a_step_reads_no_value_back_from_the_device():
    """Meta tensors have no values, so anything that waited for one would raise."""
    loss, x, y = warmed()
    features = x.to("meta").requires_grad_()
    loss.layer.steps = 0
    for _ in range(2):
        loss(features, y.to("meta")).backward()
    assert features.grad.is_meta and loss.layer.weight.is_meta


def test_a_compiled_step_is_the_same():
    loss, x, y = warmed()
    compiled = torch.compile(copy.deepcopy(loss), backend="eager")
    assert [compiled(x, y) for _ in range(2)] == [loss(x, y) for _ in range(2)]


def test_a_saved_state_goes_on_exactly():
    loss, x, y = warmed()
    torch.save(loss.state_dict(), file := io.BytesIO())
    file.seek(0)
    resumed = L01Loss(L01SVMHead(16, 3))
    resumed.load_state_dict(torch.load(file, weights_only=True))
    for each in loss, resumed:
        each.set_epoch(3)
    assert [loss(x, y) for _ in range(2)] == [resumed(x, y) for _ in range(2)]


def test_format_1_loads_and_a_newer_one_is_refused():
    saved, loss = torch.load(SAMPLE, weights_only=True), L01Loss(L01SVMHead(16, 3))
    loss.load_state_dict(saved["state"])
    torch.testing.assert_close(loss.state_dict(), saved["state"], rtol=0, atol=0)
    assert loss.hardness > 0.5 and loss(saved["x"], saved["y"]) < 1
    with pytest.raises(ValueError, match="format 9.*upgrade"):
        loss.load_state_dict(saved["state"] | {"_extra_state": torch.tensor([9, 0, 0])})


def test_wrong_arguments_are_named():
    loss, x, y = warmed()
    with pytest.raises(ValueError, match=r"features must have shape \(..., 16\)"):
        loss(x[:, 1:], y)
    with pytest.raises(ValueError, match=r"labels must have shape \(120,\), or \(120, 3\)"):
        loss(x, y[:, None].repeat(1, 2))
    with pytest.raises(TypeError, match="head must be a single-label torchl01 head"):
        L01Loss(nn.Linear(16, 3))
