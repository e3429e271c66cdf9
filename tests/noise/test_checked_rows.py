"""Checked rows teach the judge how a labeller errs, and unlabelled rows where the classes lie."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.kernel_ridge import KernelRidge

from tests.helpers import accuracy, blobs, flipped
from torchl01 import L01KernelHead, L01SVMHead, Votes, audit_labels, certify
from torchl01.data.ranks import Ranks
from torchl01.data.scaling import ScaledRows
from torchl01.noise.checked_rows import _regression
from torchl01.noise.clipped_rows import ClippedRows

TEST = blobs(3000, 40, 4, spread=0.5, seed=1)


def by_a_rule(rows=1200):
    """The labeller calls class 1 class 0 nearly always, and errs on a whole region of class 3."""
    x, truth = blobs(rows, 40, 4, spread=0.5)
    given = truth.masked_fill((truth == 1) & (x[:, 0] < x[:, 0].quantile(0.85)), 0)
    return x, given.masked_fill((truth == 3) & (x[:, 1] > x[truth == 3, 1].median()), 2), truth


def checked_fit(x, given, truth, rows, kind=L01SVMHead, **options):
    mask = torch.zeros(len(x), dtype=torch.bool).index_fill_(0, torch.as_tensor(rows), True)
    labels = truth.where(mask, given)
    return kind(40, 4, **options).fit(x, labels, checked=mask, earlier_labels=given)


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
def test_random_checks_beat_both_the_labels_and_themselves(kind):
    x, given, truth = by_a_rule(800)
    head = checked_fit(x, given, truth, range(100), kind)
    rivals = kind(40, 4).fit(x, given), kind(40, 4).fit(x[:100], truth[:100])
    assert accuracy(head, *TEST) > max(accuracy(each, *TEST) for each in rivals)
    fitted = head.result.labels
    assert torch.equal(fitted[:100], truth[:100])
    assert (fitted != truth).sum() < (given != truth).sum() / 2
    assert head.result.status == "certified" and certify(x, fitted, head.result)
    stated = head.predict_proba(TEST[0]).amax(1).mean()
    assert abs(stated - accuracy(head, *TEST)) < 0.12


@pytest.mark.parametrize("chosen", ["suspects", "wrong", "right", "one label", "one class"])
def test_no_choice_of_checked_rows_does_harm(chosen):
    x, truth = blobs(1200, 40, 4, spread=0.5)
    given, wrong = flipped(truth, 0.25)
    masks = {"wrong": wrong, "right": ~wrong, "one label": given == 0, "one class": truth == 0}
    rows = audit_labels(x, given).index if chosen == "suspects" else masks[chosen].nonzero()[:, 0]
    without = accuracy(L01SVMHead(40, 4).fit(x, given), *TEST)
    assert accuracy(checked_fit(x, given, truth, rows[:150]), *TEST) > without - 0.015


def test_checks_that_change_nothing_give_the_fit_without_earlier_labels():
    x, y = blobs(300, 40, 4)
    plain = L01SVMHead(40, 4).fit(x, y, checked=torch.arange(300) < 50)
    assert torch.equal(checked_fit(x, y, y, range(50)).weight, plain.weight)


def test_a_class_that_the_checked_rows_lack_keeps_its_recall():
    x, y = blobs(1200, 40, 4, spread=0.4)
    used = (y < 3) | (torch.arange(1200) < 160)
    known, truth = blobs(130, 40, 4, spread=0.4, seed=2)
    new = blobs(2000, 40, 4, spread=0.4, seed=1)[0][3::4], 3
    head, validation = L01SVMHead(40, 4), (known[truth < 3], truth[truth < 3])
    recall = accuracy(head.fit(x[used], y[used]), *new)
    assert accuracy(head.fit(x[used], y[used], validation=validation), *new) > recall - 0.08


def test_a_class_that_only_checked_rows_have_is_fitted():
    x, truth = blobs(400, 40, 4)
    head = checked_fit(x, truth.clamp_max(2), truth, range(80))
    assert accuracy(head, *blobs(400, 40, 4, seed=1)) > 0.97


def test_an_audit_learns_from_the_checks_what_no_model_of_the_labels_shows():
    x, given, truth = by_a_rule()
    mask = torch.arange(1200) < 150
    labels = truth.where(mask, given)
    audit = audit_labels(x, labels, checked=mask, earlier_labels=given)
    wrong = labels != truth
    assert audit.error_probability.sum() == pytest.approx(int(wrong.sum()), rel=0.2)
    assert wrong[audit.index[:200]].float().mean() > 0.9
    assert not mask[audit.index].any()


def test_the_regression_leaves_each_row_out_as_refitting_would():
    x, y = blobs(30, 8, 3)
    clipped, targets = ClippedRows(ScaledRows(x, Ranks())), torch.eye(3)[y].T
    model, left_out = _regression(clipped, torch.arange(30), targets)
    rows, centred = clipped.to_dense().double().numpy(), (targets - 1 / 3).T.numpy()

    def distance(ridge):
        found = KernelRidge(alpha=ridge).fit(rows, centred).predict(rows)
        return np.abs(found - clipped.scores(model).T.numpy()).max()

    ridge = min(np.logspace(-1, 2, 13), key=distance)
    refitted = KernelRidge(alpha=ridge).fit(rows[1:], centred[1:]).predict(rows[:1])
    assert distance(ridge) < 1e-4
    np.testing.assert_allclose(left_out[:, 0], refitted[0], atol=1e-4)


@pytest.mark.parametrize("strangers", [0, 250])
def test_unlabelled_rows_help_a_few_labelled_ones(strangers):
    x, y = blobs(1020, 40, 4, spread=0.5)
    more = torch.cat([x[20:], blobs(5 * strangers, 40, 5, spread=0.5, seed=3)[0][4::5]])
    head = L01SVMHead(40, 4).fit(x[:20], y[:20], unlabelled=more)
    assert accuracy(head, *TEST) > accuracy(L01SVMHead(40, 4).fit(x[:20], y[:20]), *TEST) + 0.035
    assert torch.equal(head.result.labels[:20], y[:20])
    assert certify(torch.cat([x[:20], more]), head.result.labels, head.result)


def test_no_unlabelled_rows_change_nothing_and_ignored_rows_stay_out():
    x, y = blobs(200)
    plain = L01SVMHead(6, 3).fit(x, y)
    assert torch.equal(L01SVMHead(6, 3).fit(x, y, unlabelled=x[:0]).weight, plain.weight)
    y[100:] = -100
    head = L01SVMHead(6, 3).fit(x, y, unlabelled=blobs(seed=1)[0])
    assert (head.result.labels < 0).nonzero()[:, 0].tolist() == list(range(100, 200))


@pytest.mark.parametrize("form", ["sparse", "on disk", "float64"])
def test_further_rows_join_features_however_those_are_stored(form, tmp_path):
    x, given, truth = by_a_rule(500)
    np.save(tmp_path / "x.npy", x[:300])
    stored = {
        "sparse": scipy.sparse.csr_matrix(x[:300]),
        "on disk": np.load(tmp_path / "x.npy", mmap_mode="r"),
        "float64": x[:300].double(),
    }
    given[:5] = -100
    further = {"validation": (x[300:400], truth[300:400]), "unlabelled": x[400:]}
    heads = [
        L01SVMHead(40, 4).fit(each, given[:300], **further) for each in (x[:300], stored[form])
    ]
    assert (heads[0].predict(TEST[0]) == heads[1].predict(TEST[0])).float().mean() > 0.97


def test_everything_at_once_with_weights_groups_and_copies():
    x, given, truth = by_a_rule(400)
    x, given, truth = (torch.cat([each, each[:100]]) for each in (x, given, truth))
    mask, rows = torch.arange(500) % 400 < 60, torch.arange(500)
    votes = Votes(rows.repeat(2), [0] * 500 + [1] * 500, torch.cat([given, flipped(truth, 0.3)[0]]))
    head = L01SVMHead(40, 4, class_weight="balanced").fit(
        x,
        truth.where(mask, given),
        sample_weight=1000.0 * (rows % 7),
        groups=rows // 2,
        checked=mask,
        earlier_labels=votes,
        validation=blobs(20, 40, 4, spread=0.5, seed=4),
        unlabelled=blobs(100, 40, 4, spread=0.5, seed=5)[0],
    )
    assert head.result.status == "certified" and len(head.result.labels) == 620
    assert accuracy(head, *TEST) > 0.85


def test_a_warm_start_does_not_keep_the_costs_of_other_labels():
    x, given, truth = by_a_rule(400)
    mask = torch.arange(400) < 100
    labels, cold = truth.where(mask, given), checked_fit(x, given, truth, range(100))
    head = L01SVMHead(40, 4).fit(x, labels, checked=mask)
    head.fit(x, labels, checked=mask, earlier_labels=given, warm_start=True)
    assert torch.equal(head.result.labels, cold.result.labels)
    assert torch.equal(head.fit(x, labels, checked=mask, warm_start=True).result.labels, labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"earlier_labels": [0, 1]}, r"earlier_labels must have shape \(90,\)"),
        ({"earlier_labels": [7] * 90}, "earlier_labels is out of range at row 0"),
        ({"unlabelled": torch.zeros(5, 2)}, r"unlabelled must have shape \(rows, 6\)"),
        ({"unlabelled": torch.full((5, 6), torch.nan)}, "unlabelled must be finite, but row 0"),
    ],
)
def test_bad_knowledge_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        L01SVMHead(6, 3).fit(*blobs(), **options)


def test_unlabelled_rows_need_the_judge():
    with pytest.raises(ValueError, match="unlabelled guides the judge"):
        L01SVMHead(6, 3, C=4).fit(*blobs(), unlabelled=blobs()[0])


def test_three_rows_a_class_do_not_send_the_search_astray():
    test = blobs(2000, 10, 3, spread=0.7, seed=1)
    for seed in range(5, 11):
        x, y = blobs(400, 10, 3, spread=0.7, seed=seed)
        alone = accuracy(L01SVMHead(10, 3).fit(x[:9], y[:9]), *test)
        assert accuracy(L01SVMHead(10, 3).fit(x[:9], y[:9], unlabelled=x[9:]), *test) > alone
