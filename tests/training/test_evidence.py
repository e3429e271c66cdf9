"""Fits that hear the whole training run, in a plain loop."""

import copy
import io
import pickle
from functools import cache, partial

import pytest
import torch
from sklearn.metrics import average_precision_score
from torch import nn

from tests.helpers import accuracy, blobs, flipped, spying_on
from torchl01 import L01KernelHead, L01Loss, L01SVMHead, L01SVMHeadCV
from torchl01.heads.history import History
from torchl01.noise import judge

(X, TRUTH), (UNSEEN, UNSEEN_TRUTH) = blobs(450, 60, spread=0.4), blobs(3000, 60, spread=0.4, seed=1)
Y, IS_WRONG = flipped(TRUTH, 0.25)
WIDTH = 96


@cache
def _trained():
    """A run that is steep enough to learn many of its wrong labels."""
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(60, WIDTH), nn.ReLU())
    loss, optimizer = L01Loss(L01SVMHeadCV(WIDTH, 3)), torch.optim.Adam(backbone.parameters(), 0.02)
    for epoch in range(12):
        loss.head.fit(backbone(X), Y, interim=True)
        loss.set_epoch(epoch // 4)
        for rows in torch.randperm(len(Y)).split(30):
            optimizer.zero_grad()
            loss(backbone(X[rows]), Y[rows]).backward()
            optimizer.step()
    return loss.state_dict(), backbone(X).detach(), backbone(UNSEEN).detach()


def after_training(kind=L01SVMHeadCV):
    """A new head with that run's loss, and the trained features of the rows and of unseen ones."""
    state, features, unseen = _trained()
    loss = L01Loss(kind(WIDTH, 3))
    loss.load_state_dict(state)
    return loss, features, unseen


def ranking(head):
    return average_precision_score(IS_WRONG, -head.judgement.log_prob_correct)


KINDS = {
    "default": L01SVMHead,
    "hard": partial(L01SVMHead, ridge=0),
    "given C": partial(L01SVMHead, C=4.0),
    "kernel": L01KernelHead,
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_head_gives_up_more_of_the_memorised_labels(kind):
    loss, features, unseen = after_training(kind)
    heard, alone = loss.head.fit(features, Y), kind(WIDTH, 3).fit(features, Y)
    assert heard.result.status == "certified"
    assert IS_WRONG[heard.result.dropped].sum() > IS_WRONG[alone.result.dropped].sum()
    assert accuracy(heard, unseen, UNSEEN_TRUTH) > accuracy(alone, unseen, UNSEEN_TRUTH) - 0.005


def test_the_tuned_head_ranks_wrong_labels_better_and_has_a_wider_margin():
    loss, features, _ = after_training()
    heard, alone = loss.head.fit(features, Y), L01SVMHeadCV(WIDTH, 3).fit(features, Y)
    assert ranking(heard) > ranking(alone) + 0.05
    assert heard.selection.ridge > 1.5 * alone.selection.ridge


def test_shuffled_rows_are_known_by_their_indices_and_otherwise_not_mistaken():
    order = torch.randperm(len(Y), generator=torch.Generator().manual_seed(0))

    def judged(rows, forget=False, **options):
        loss, features, _ = after_training()
        history = History.empty() if forget else loss.run.history
        loss.head.fit(features, Y)  # The next fit starts from this, and needs no label model.
        loss.run.history = history
        loss.head.fit(features[rows], Y[rows], interim=True, **options)
        return loss.head.judgement.log_prob_correct.exp()

    in_order, unknown = judged(slice(None)), judged(order, forget=True)
    torch.testing.assert_close(judged(order, indices=order), in_order[order], atol=1e-3, rtol=0)
    assert torch.equal(judged(order), unknown)
    assert torch.equal(judged(order, indices=torch.full_like(order, -1)), unknown)
    assert (unknown - in_order[order]).abs().max() > 0.1


def test_a_corrected_label_is_judged_afresh():
    history = after_training()[0].run.history
    rows, corrected = torch.arange(len(Y)), Y.clone()
    corrected[:40] = TRUTH[:40]
    weights = history.recall(rows, corrected, 1.0)[:, -1]
    assert torch.equal(weights == 0, corrected != Y)
    later = history.added(rows, corrected, torch.ones(len(Y), 4), trained=True)
    assert torch.equal(later.before.any(1), corrected == Y)


@pytest.mark.parametrize("way", ["state dict", "pickle", "deep copy"])
def test_the_evidence_survives_being_saved_with_a_model(way):
    loss, features, _ = after_training()
    model = nn.ModuleDict({"head": loss.head, "criterion": loss})
    if way == "state dict":
        torch.save(model.state_dict(), file := io.BytesIO())
        twin = nn.ModuleDict({"head": (head := L01SVMHeadCV(WIDTH, 3)), "criterion": L01Loss(head)})
        twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        twin = pickle.loads(pickle.dumps(model)) if way == "pickle" else copy.deepcopy(model)
    assert torch.equal(twin.head.fit(features, Y).weight, model.head.fit(features, Y).weight)
    assert twin.head.training_run is twin.criterion.run is not loss.run


def test_a_copy_of_the_head_alone_and_other_features_do_not_hear_the_run():
    loss, features, _ = after_training()
    plain = L01SVMHeadCV(WIDTH, 3)
    assert torch.equal(
        copy.deepcopy(loss.head).fit(features, Y).weight, plain.fit(features, Y).weight
    )
    renamed = (Y + 2) % 3
    assert torch.equal(loss.head.fit(features, renamed).weight, plain.fit(features, renamed).weight)


def test_a_loss_on_frozen_features_changes_no_fit():
    loss = L01Loss(L01SVMHeadCV(60, 3))
    for rows in torch.arange(len(Y)).split(30):
        loss(X[rows], Y[rows])
    assert torch.equal(loss.head.fit(X, Y).weight, L01SVMHeadCV(60, 3).fit(X, Y).weight)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_an_interim_fit_is_near_the_full_one_and_claims_no_certificate(kind):
    loss, features, unseen = after_training(kind)
    full = accuracy(loss.head.fit(features, Y), unseen, UNSEEN_TRUTH)
    assert loss.head.fit(features, Y, interim=True).result.status == "early_stopped"
    assert accuracy(loss.head, unseen, UNSEEN_TRUTH) > full - 0.03


@pytest.mark.parametrize("classes", [2, 3])
def test_a_warm_tuned_fit_needs_no_label_model_and_is_certified(classes):
    x, y = blobs(200, 16, classes)
    loss = L01Loss(L01SVMHeadCV(16, classes))
    loss.head.fit(x, y)
    loss(x.clone().requires_grad_(), y)
    with spying_on(judge, "fit_label_model") as spy:
        loss.head.fit(x, y, warm_start=True)
    assert spy.call_count == 0 and loss.head.result.status == "certified"
    assert loss.head.selection.C > 0 and loss.head.selection.ridge > 0
    assert loss.head.predict_proba(x).argmax(1).eq(y).float().mean() > 0.9


def test_a_second_loss_for_validation_does_not_take_the_run_away():
    loss, features, _ = after_training()
    L01Loss(loss.head).eval()(features, Y)
    loss(features.clone().requires_grad_(), Y)
    assert loss.head.training_run is loss.run


def test_indices_of_the_wrong_length_are_refused():
    loss, features, _ = after_training()
    with pytest.raises(ValueError, match="indices must be 450 whole numbers"):
        loss.head.fit(features, Y, indices=[0, 1])
