import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import blobs, flipped
from torchl01 import L01KernelHead, L01SVMHead, L01SVMHeadCV, audit_labels
from torchl01.audit.spot_check import is_spread, spread_sample, wilson_interval


@pytest.fixture(scope="module")
def noisy():
    """Classes that overlap, so that the audit's own probabilities miss many of the errors."""
    x, truth = blobs(900, spread=0.8)
    labels, wrong = flipped(truth, 0.2)
    return x, labels, truth, wrong, audit_labels(x, labels)


def test_checked_rows_are_never_suspects_and_never_sampled(noisy):
    x, labels, *_, audit = noisy
    checked = torch.zeros(900, dtype=torch.bool).index_fill_(0, audit.index[:50], True)
    again = audit_labels(x, labels, checked=checked.numpy())
    assert len(again) > 50
    assert not checked[again.index].any()
    assert (again.error_probability[checked] == 0).all()
    assert sorted(again.sample(5000).tolist()) == (~checked).nonzero()[:, 0].tolist()


def test_earlier_labels_keep_a_reviewed_kind_of_error_likely():
    x, truth = blobs(900, spread=1.0)
    labels, wrong = flipped(truth, 0.15)
    checked = torch.zeros(900, dtype=torch.bool)
    checked[audit_labels(x, labels).index[:90]] = True
    corrected = truth.where(checked, labels)
    doubts = [
        audit_labels(x, corrected, checked=checked, earlier_labels=earlier).error_probability
        for earlier in (None, labels)
    ]
    without, informed = (each[wrong & ~checked].mean() for each in doubts)
    assert informed > 1.2 * without


@pytest.mark.parametrize("make", [L01SVMHeadCV, lambda *sizes: L01KernelHead(*sizes, C="cv")])
def test_a_tuned_head_keeps_the_checked_rows(noisy, make):
    x, labels, *_ = noisy
    dropped = make(6, 3).fit(x, labels).result.dropped
    checked = torch.zeros(900, dtype=torch.bool).index_fill_(0, dropped[::2], True)
    result = make(6, 3).fit(x, labels, checked=checked).result
    assert result.status == "certified"
    assert len(result.dropped) > 10
    assert not checked[result.dropped].any()


def test_a_warm_refit_notices_new_checks(noisy):
    x, labels, *_ = noisy
    head = L01SVMHeadCV(6, 3).fit(x, labels)
    checked = torch.zeros(900, dtype=torch.bool).index_fill_(0, head.result.dropped[:5], True)
    assert not checked[head.fit(x, labels, checked=checked, warm_start=True).result.dropped].any()


def test_every_place_has_the_same_chance_of_being_sampled():
    samples = [spread_sample(47, 10, seed) for seed in range(4000)]
    assert all(len(each.unique()) == 10 and is_spread(each.sort().values, 47) for each in samples)
    for drawn in torch.cat(samples), torch.stack(samples)[:, 0]:
        assert stats.chisquare(drawn.bincount(minlength=47)).pvalue > 0.001


@pytest.mark.parametrize("found", [0, 1, 17, 40])
def test_the_interval_is_scipys(found):
    theirs = stats.binomtest(found, 40).proportion_ci(0.9, method="wilsoncc")
    assert wilson_interval(found / 40, 40) == pytest.approx(tuple(theirs))


@pytest.mark.parametrize("how", ["whole", "a start", "the user's own"])
def test_estimates_are_unbiased_and_their_intervals_cover(noisy, how):
    *_, truth, wrong, audit = noisy
    found = []
    for seed in range(300):
        rows = audit.sample(100, seed=seed)[: 50 if how == "a start" else None]
        if how == "the user's own":
            rows = np.random.default_rng(seed).permutation(900)[:100]
        found.append(audit.estimate(rows, truth[rows]))
    assert np.mean([each.wrong for each in found]) == pytest.approx(wrong.sum().item(), rel=0.04)
    assert 0.9 <= np.mean([each.low <= wrong.sum() <= each.high for each in found]) < 0.995


def test_a_count_of_all_rows_is_exact_whatever_the_labels_are_called(noisy):
    x, labels, truth, wrong, _ = noisy
    names = np.array(["cat", "dog", "eel"])
    audit = audit_labels(x, [None, *names[labels[1:]]])
    rows = audit.sample(900)
    found = audit.estimate(rows, names[truth[rows]])
    assert found.low == found.wrong == found.high == wrong[1:].sum()


@pytest.mark.parametrize(
    ("rows", "truths", "message"),
    [
        ([1, 2], [0], "one true label for each"),
        ([1, 1], [0, 0], "must not repeat"),
        ([1, 900], [0, 0], "row 900 is none"),
        ([1, 2], ["cat", "dog"], "in the form of the labels"),
    ],
)
def test_a_mistaken_sample_is_refused(noisy, rows, truths, message):
    with pytest.raises(ValueError, match=message):
        noisy[-1].estimate(rows, truths)


def test_other_mistakes_are_refused(noisy):
    x, labels, *_ = noisy
    with pytest.raises(ValueError, match="checked must be a mask of 900 booleans"):
        audit_labels(x, labels, checked=[3, 7])
    with pytest.raises(ValueError, match="use audit_labels"):
        L01SVMHead(6, 3).fit(x, labels).audit(x, labels).sample()
