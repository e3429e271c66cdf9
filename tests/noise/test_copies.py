"""Copies and groups are one piece of evidence."""

from unittest import mock

import pytest
import torch
from sklearn.metrics import average_precision_score

from tests.helpers import accuracy, blobs, certificate_of, flipped
from torchl01 import L01KernelHead, L01SVMHead, L01SVMHeadCV, audit_labels
from torchl01.data.folds import assign_folds
from torchl01.noise import neighbours
from torchl01.noise.copies import merge_sets

X, TRUE = blobs(400, 300, 4, spread=0.2)
Y, WRONG = flipped(TRUE, 0.25)
TEST = blobs(3000, 300, 4, spread=0.2, seed=1)


def repeated(times, jitter, rows=400):
    """The first `rows` stored so many times, and the original of each row."""
    sources = torch.cat([torch.arange(400), torch.arange(rows).repeat(times - 1)])
    return X[sources] + jitter * blobs(len(sources), 300, spread=0.0, seed=7)[0], sources


def test_neighbours_within_cells_are_nearly_all_the_true_ones():
    points = torch.nn.functional.normalize(blobs(3000, 8, 30, spread=1.0)[0])
    expected = torch.cdist(points, points).topk(6, largest=False).indices[:, 1:]
    assert (neighbours.nearest(points, 5).rows == expected).float().mean() > 0.995
    with mock.patch.object(neighbours, "_CELL_ROWS", 200):
        found = neighbours.nearest(points, 5).rows
    assert 0.9 < (found[:, :, None] == expected[:, None]).any(2).float().mean() < 1


def test_joining_sets_gives_the_connected_components():
    left, right = torch.tensor([[7, 5, 3, 6], [5, 3, 1, 2]])
    assert merge_sets(torch.arange(8), left, right).tolist() == [0, 1, 2, 1, 4, 1, 2, 1]


@pytest.mark.parametrize(("times", "jitter", "rows"), [(2, 0, 1), (30, 0, 5), (4, 0.3, 150)])
def test_the_audit_names_each_rows_first_copy(times, jitter, rows):
    x, sources = repeated(times, jitter, rows)
    labels = Y[sources].index_fill(0, torch.tensor(399), -100)
    audit = audit_labels(x.flip(0), labels.flip(0))
    last = {source: len(x) - 1 - row for row, source in enumerate(sources.tolist())}
    expected = [last[source] if source < rows else -1 for source in sources.flip(0).tolist()]
    assert audit.copies.tolist() == expected
    assert torch.equal(audit[:3].copies, audit.copies)


@pytest.mark.parametrize(
    "data",
    [
        (X, Y),
        blobs(3000, 2, 3, spread=1.0),
        blobs(250, 64, 50, spread=10.0),
        (blobs(600, 4, spread=1.0)[0].sign(), blobs(600)[1]),
        (X[TRUE], Y),
    ],
    ids=["wide", "dense", "tight classes of five", "coarse", "one value a class"],
)
def test_rows_that_are_merely_close_or_coincide_by_chance_are_no_copies(data):
    assert (audit_labels(*data).copies == -1).all()


@pytest.mark.parametrize(("times", "jitter"), [(2, 0.0), (4, 0.2), (6, 0.0)])
@pytest.mark.parametrize("kind", [L01SVMHead, L01SVMHeadCV])
def test_copies_cost_a_head_nothing(kind, times, jitter):
    x, sources = repeated(times, jitter)
    head, once = kind(300, 4).fit(x, Y[sources]), kind(300, 4).fit(X, Y)
    assert head.result.status == "certified" and certificate_of(head.result, x, Y[sources])
    assert accuracy(head, *TEST) > accuracy(once, *TEST) - 0.02
    torch.testing.assert_close(head.noise_matrix, once.noise_matrix, atol=0.04, rtol=0)


@pytest.mark.parametrize("C", [None, "cv", [2.0, 1000.0]])
def test_copies_cost_a_kernel_head_nothing(C):
    x, sources = repeated(2, 0.0)
    head, once = L01KernelHead(300, 4, C=C).fit(x, Y[sources]), L01KernelHead(300, 4, C=C).fit(X, Y)
    assert head.result.status == "certified"
    assert accuracy(head, *TEST) > accuracy(once, *TEST) - 0.02


def test_copies_do_not_blind_the_audit():
    x, sources = repeated(3, 0.2, 200)
    found, once = audit_labels(x, Y[sources]).error_probability, audit_labels(X, Y)
    assert torch.equal(found[400:600], found[:200])
    expected = average_precision_score(WRONG, once.error_probability)
    assert average_precision_score(WRONG, found[:400]) > expected - 0.02


def test_of_two_copies_with_conflicting_labels_the_wrong_one_is_the_suspect():
    audit = audit_labels(torch.cat([X, X[:20]]), torch.cat([TRUE, (TRUE[:20] + 1) % 4]))
    assert audit.copies[400:].tolist() == list(range(20))
    assert (audit.error_probability[400:] > audit.error_probability[:20]).sum() >= 19


def test_balanced_weights_count_an_oversampled_class_once():
    rows = ((TRUE > 0) | (torch.arange(400) < 80)).nonzero()[:, 0]
    oversampled = torch.cat([rows, rows[TRUE[rows] == 0].repeat(4)])
    plain, copied = (
        L01SVMHeadCV(300, 4, class_weight="balanced").fit(X[each], TRUE[each])
        for each in (rows, oversampled)
    )
    assert (plain.predict(TEST[0]) == copied.predict(TEST[0])).float().mean() > 0.95


def test_no_fold_splits_a_group_and_a_class_of_one_group_is_never_held_out():
    groups = torch.arange(120) // 4
    labels = torch.where(groups == 7, 3, torch.arange(120) % 3)
    numbers = assign_folds(labels, 3, groups).view(30, 4)
    assert (numbers == numbers[:, :1]).all() and numbers[7, 0] == -1
    assert sorted(numbers[numbers[:, 0] >= 0, 0].bincount().tolist()) == [9, 10, 10]


def test_groups_keep_a_patients_rows_from_vouching_for_each_other():
    patients = torch.arange(120).repeat_interleave(15)
    x = X[patients] + blobs(1800, 300, spread=0.0, seed=7)[0]
    names, labels, wrong = [f"patient {each}" for each in patients], Y[patients], WRONG[patients]
    blind, told = (audit_labels(x, labels, groups=each) for each in (None, names))
    assert wrong[blind.index].sum() < 0.3 * wrong.sum()
    assert wrong[told.index].sum() > 0.7 * wrong.sum()
    assert (told.copies == -1).all()
    blind, told = (L01SVMHeadCV(300, 4).fit(x, labels, groups=each) for each in (None, patients))
    assert accuracy(told, *TEST) > accuracy(blind, *TEST) + 0.03


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (list(range(399)), r"shape \(400,\)"),
        ("patient", "one value for each row"),
        ([[1]] * 400, "hashable"),
        ([*range(399), None], "no value at row 399"),
        ([5] * 400, "all rows in one group"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=f"groups.*{message}"):
        L01SVMHeadCV(300, 4).fit(X, Y, groups=groups)
