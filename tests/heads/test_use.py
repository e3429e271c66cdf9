"""What a fitted head offers: scores, the loss, the audit, probabilities and deployment."""

import copy

import pytest
import torch

from tests.helpers import HEADS, blobs, flipped
from torchl01 import L01SVMHead

X, CLEAN = blobs(240, spread=3.0)
Y, WRONG = flipped(CLEAN, 0.2)


@pytest.fixture(scope="module", params=HEADS)
def fitted(request):
    return request.param(6, 3).fit(X, Y)


@pytest.fixture
def head(fitted):
    return copy.deepcopy(fitted)


def test_leading_dimensions_are_kept(head):
    torch.testing.assert_close(head(X.view(4, 60, 6)), head(X).view(4, 60, 3))
    assert head(X[0]).shape == (3,)
    assert head.predict(X[:0]).shape == (0,)
    assert head.predict(X.view(4, 60, 6)).shape == (4, 60)


def test_bad_features_at_prediction_are_named(head):
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 6\)"):
        head(X[:, :4])
    with pytest.raises(ValueError, match="row 0 holds NaN"):
        head.predict(X * torch.nan)
    with pytest.raises(ValueError, match="on device meta"):
        head(X.to("meta"))


def test_it_follows_to(head):
    expected = head(X)
    torch.testing.assert_close(head.double()(X), expected.double(), atol=1e-3, rtol=0)
    assert {buffer.dtype for buffer in head.fit(X, Y).buffers()} == {torch.float64}
    assert head.to("meta")(X.to("meta")).device.type == "meta"


def test_the_loss_has_true_gradients_and_weak_ones_for_wrong_rows(head):
    features = X[:30].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda rows: head.loss(rows, Y[:30]), features)
    features = X.clone().requires_grad_()
    losses = head.loss(features, Y, reduction="none")
    losses.sum().backward()
    assert 0 <= losses.min() < losses[WRONG].median() <= losses.max() <= 1
    pull = features.grad.norm(dim=1)
    assert pull[WRONG].median() < 0.3 * pull.max()


def test_the_loss_skips_ignored_rows(head):
    labels = Y.masked_fill(torch.arange(240) >= 100, -100)
    torch.testing.assert_close(head.loss(X, labels), head.loss(X[:100], Y[:100]))
    assert head.loss(X, torch.full_like(Y, -100)) == 0
    with pytest.raises(ValueError, match="out of range"):
        head.loss(X, Y + 1)


def test_the_audit_ranks_the_wrong_labels(head):
    audit = head.audit(X, Y, indices=torch.arange(240) + 1000)
    rows = audit.index - 1000
    assert WRONG[rows].float().mean() > 0.9
    assert len(audit) > 0.9 * WRONG.sum()
    assert torch.equal(audit.given, Y[rows])
    assert (audit.suggested == CLEAN[rows])[WRONG[rows]].float().mean() > 0.9
    assert (audit.margin.diff() >= 0).all()
    assert (audit.margin < 0).all()


def test_rows_merely_inside_the_margin_are_not_suspects():
    x, y = blobs(400, spread=0.6)
    head = L01SVMHead(6, 3, ridge=0).fit(x, y)
    suspects = set(head.audit(x, y).index.tolist())
    assert suspects == set(torch.nonzero(head.predict(x) != y)[:, 0].tolist())
    assert suspects < set(head.result.dropped.tolist())


def test_the_temperature_minimises_cross_entropy_and_keeps_the_argmax(head):
    x, y = blobs(3000, spread=0.8, seed=1)
    own = head.fit(X, Y).temperature
    shares = head.calibrate(x, y).predict_proba(x)
    torch.testing.assert_close(shares.sum(1), torch.ones(3000))
    assert torch.equal(shares.argmax(1), head.predict(x))
    entropy = [torch.nn.functional.cross_entropy(shares.log() * k, y) for k in (0.9, 1, 1.1)]
    assert entropy[1] == min(entropy)
    assert head.temperature != own
    assert head.fit(X, Y).temperature == own


def test_with_a_given_c_probabilities_need_calibration_after_every_fit():
    head = L01SVMHead(6, 3, C=4.0).fit(X, Y).calibrate(X, Y)
    with pytest.raises(RuntimeError, match="calibrate"):
        head.fit(X, Y).predict_proba(X)


def test_probabilities_keep_the_argmax_where_softmax_rounds_to_a_tie():
    head = L01SVMHead(6, 3).fit(X, Y).calibrate(X, Y)
    head.bias = torch.zeros(3)
    assert torch.equal(head.predict_proba(X * 1e-12).argmax(1), head.predict(X * 1e-12))


@pytest.mark.parametrize("classes", [2, 3])
def test_a_linear_head_converts_to_a_plain_layer(classes):
    x, y = blobs(classes=classes)
    head = L01SVMHead(6, classes).fit(x, y)
    layer = head.to_linear()
    assert type(layer) is torch.nn.Linear
    assert torch.equal(layer(x), head(x))
    assert layer.weight.data_ptr() != head.weight.data_ptr()


def test_forward_exports_with_a_dynamic_batch(head):
    program = torch.export.export(head, (X[:8],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.testing.assert_close(program.module()(X), head(X), atol=1e-4, rtol=0)


def test_forward_and_loss_compile_whole_and_follow_a_refit(head):
    torch.compiler.reset()
    options = {"backend": "aot_eager", "fullgraph": True, "dynamic": True}
    forward, loss = torch.compile(head, **options), torch.compile(head.loss, **options)
    for rows in 8, 50:
        torch.testing.assert_close(forward(X[:rows]), head(X[:rows]), atol=1e-4, rtol=0)
    torch.testing.assert_close(loss(X, Y), head.loss(X, Y))
    head.fit(X[:90], CLEAN[:90])
    torch.testing.assert_close(forward(X), head(X), atol=1e-4, rtol=0)


def test_predictions_and_the_loss_go_through_a_subclasss_forward():
    class Negated(L01SVMHead):
        def forward(self, features):
            return -super().forward(features)

    plain, negated = L01SVMHead(6, 3).fit(X, Y), Negated(6, 3).fit(X, Y)
    assert torch.equal(negated.predict(X), plain(X).argmin(1))
    assert negated.loss(X, CLEAN) > 0.9
