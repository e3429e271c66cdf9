"""Several answers a row."""

import pytest
import torch

from tests.helpers import accuracy, blobs
from torchl01 import L01KernelHead, L01SVMHead, Votes, audit_labels

SKILLS = {"ann": 0.8, "bo": 0.6, "cy": 0.4, "guesser": 0.0, "other guesser": 0.0}


def crowd(truth, classes=4):
    """Each worker answers three fifths of the rows, and guesses where it does not know."""
    generator, answers = torch.Generator().manual_seed(0), []
    for name, skill in SKILLS.items():
        asked, knows, guess = torch.rand(3, len(truth), generator=generator)
        labels = truth.where(knows < skill, (guess * classes).long())
        answers += [(row, name, int(labels[row])) for row in (asked < 0.6).nonzero()[:, 0].tolist()]
    return Votes(*zip(*answers, strict=True))


def test_the_consensus_beats_the_majority_and_workers_are_rated():
    x, truth = blobs(900, 20, 4, spread=0.4)
    votes = crowd(truth)
    audit = audit_labels(x, votes)
    assert (audit.consensus == truth).float().mean() > (audit.labels == truth).float().mean() + 0.15
    for name, answers, estimate in audit.annotators:
        assert answers == votes.annotator.count(name)
        assert estimate == pytest.approx(SKILLS[name] + (1 - SKILLS[name]) / 4, abs=0.06)
    unanswered = torch.bincount(torch.tensor(votes.row), minlength=900) == 0
    assert unanswered.any() and torch.equal(audit.error_probability.isnan(), unanswered)
    assert not unanswered[audit.index].any()


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
def test_a_head_on_votes_is_no_worse_than_on_their_majority(kind):
    x, truth = blobs(600, 20, 4, spread=0.4)
    votes, test = crowd(truth), blobs(3000, 20, 4, spread=0.4, seed=1)
    audit = audit_labels(x, votes)
    majority = audit.labels.masked_fill(audit.error_probability.isnan(), -100)
    head = kind(20, 4).fit(x, votes)
    assert head.result.status == "certified"
    assert accuracy(head, *test) > accuracy(kind(20, 4).fit(x, majority), *test)


def test_a_rule_that_fires_on_most_rows_counts_for_little():
    x, truth = blobs(1200, 20, 4, spread=0.4)
    chances = torch.rand(6, 1200, generator=torch.Generator().manual_seed(0))
    fires = [chances[k] < torch.where(truth == k, 0.6, 0.03) for k in range(4)]
    fires += [chances[4] < 0.7, chances[5] < 0.6]
    rules, rows = torch.stack(fires).nonzero().T
    audit = audit_labels(x, Votes(rows, rules, torch.tensor([0, 1, 2, 3, 0, 0])[rules]))
    assert (audit.consensus == truth).float().mean() > (audit.labels == truth).float().mean() + 0.2


def test_labels_keep_their_form_and_an_abstention_is_no_answer():
    x, y = blobs(60, 6, 2, spread=3)
    rows, workers = [*range(60)] * 2, ["a"] * 60 + ["b"] * 60
    signed = torch.cat([2 * y - 1, torch.full((60,), -100)])
    for head in L01SVMHead(6, 2), L01SVMHead(6, 2, C=4):
        assert torch.equal(head.fit(x, Votes(rows, workers, signed)).predict(x), 2 * y - 1)
    names = [["ham", "spam"][each] for each in y]
    audit = audit_labels(x, Votes(rows, workers, [*names, *[None] * 59, "typo"]))
    assert audit.consensus.tolist()[:59] == names[:59]
    assert [each.answers for each in audit.annotators] == [60, 1]


def test_a_number_for_c_takes_the_majority_and_leaves_unanswered_rows_out():
    x, y = blobs(90, spread=3)
    rows = torch.arange(60).repeat(3)
    votes = Votes(rows, torch.arange(180) // 60, torch.cat([y[:60], y[:60], (y[:60] + 1) % 3]))
    fitted = L01SVMHead(6, 3, C=4).fit(x, votes).result.labels
    assert fitted.tolist() == [*y[:60].tolist(), *[-1] * 30]


def test_an_exact_repeat_counts_once():
    x, truth = blobs(200, 20, 4, spread=0.4)
    votes = crowd(truth)
    repeated = Votes(*(each + 3 * each[-100:] for each in vars(votes).values()))
    assert audit_labels(x, repeated).annotators == audit_labels(x, votes).annotators


def test_checked_rows_overrule_their_votes():
    x, truth = blobs(300, 20, 4, spread=0.4)
    mask = torch.arange(300) < 60
    head = L01SVMHead(20, 4).fit(x, truth * mask, checked=mask, earlier_labels=crowd(truth))
    assert torch.equal(head.result.labels[:60], truth[:60])
    assert (head.result.labels == truth).float().mean() > 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 90], [1, 2], [0, 1]), "answer 1 is for row 90, which does not exist"),
        (([-1, 1], [1, 2], [0, 1]), "answer 0 is for row -1"),
        (([0.5, 1], [1, 2], [0, 1]), "answer 0 is for row 0.5"),
        ((["a", "b"], [1, 2], [0, 1]), "the votes' row must be .* numbers"),
        (([0, 1], ["a", None], [0, 1]), "answer 1 has no annotator"),
        (([0, 1], [1, 2], [0]), "got 2, 2 and 1"),
        (([], [], []), "none of the votes gives a label"),
        (([0, 1], [1, 2], [-100, -100]), "none of the votes gives a label"),
    ],
)
def test_bad_votes_are_refused(arguments, message):
    for fit in L01SVMHead(6, 3).fit, audit_labels:
        with pytest.raises(ValueError, match=message):
            fit(blobs()[0], Votes(*arguments))
