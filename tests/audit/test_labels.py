import enum
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import average_precision_score

from tests.helpers import blobs, flipped
from torchl01 import Audit, FitWarning, L01KernelHead, L01SVMHead, audit_labels

X, CLEAN = blobs(300, spread=3.0)
Y, WRONG = flipped(CLEAN, 0.2)
Animal = enum.Enum("Animal", "cat dog eel")


@pytest.fixture(scope="module")
def audit():
    return audit_labels(X, Y)


def test_it_lists_the_wrong_labels_worst_first_with_their_true_classes(audit):
    assert WRONG[audit.index].float().mean() > 0.95
    assert len(audit) > 0.95 * WRONG.sum()
    assert torch.equal(audit.given, Y[audit.index])
    assert (audit.suggested == CLEAN[audit.index]).float().mean() > 0.95
    assert (audit.margin < 0).all()
    assert (audit.margin.diff() >= 0).all()
    torch.testing.assert_close(audit.error_probability[audit.index], 1 - audit.margin.exp())


def test_probabilities_are_near_the_bayes_posterior():
    x, y = blobs(6000, 6, 3, spread=1.0)
    given = flipped(y, 0.25)[0]
    centres = blobs(3, 6, 3, spread=1.0)[0] - blobs(3, 6, 3, spread=0.0)[0]
    noise = 0.75 * torch.eye(3) + 0.25 * torch.eye(3).roll(1, 1)
    joint = (-torch.cdist(x, centres).square() / 2).softmax(1) * noise[:, given].T
    truth = 1 - joint[range(6000), given] / joint.sum(1)
    assert (audit_labels(x, given).error_probability - truth).abs().mean() < 0.04


def test_clean_labels_are_left_alone():
    found = audit_labels(*blobs(300, spread=5.0))
    assert len(found) == 0
    assert found.error_probability.sum() < 1
    assert repr(found) == "Audit of 0 suspect labels among 300"


def test_rows_are_judged_out_of_sample_where_any_label_could_be_fitted():
    x, y = blobs(300, 1000, 3, spread=0.25)
    given, wrong = flipped(y, 0.15)
    found = audit_labels(x, given)
    assert wrong[found.index].sum() > 0.8 * wrong.sum()
    assert average_precision_score(wrong, found.error_probability) > 0.9


@pytest.mark.parametrize("kind", [L01SVMHead, L01KernelHead])
@pytest.mark.parametrize("C", [None, 1000.0])
def test_a_heads_audit_of_its_own_rows_is_good_or_warns(kind, C):
    x, y = blobs(300, 1000, 3, spread=0.25)
    given, wrong = flipped(y, 0.15)
    head = kind(1000, 3, C=C).fit(x, given)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        found = head.audit(x, given)
    warned = any("audit_labels" in str(each.message) for each in caught)
    assert warned or wrong[found.index].sum() > 0.75 * wrong.sum()
    assert warned or C is None


@pytest.mark.filterwarnings("error::torchl01.FitWarning")
def test_a_head_audits_other_rows_without_a_warning():
    x, y = blobs(300, 1000, 3, spread=0.25, seed=1)
    given, wrong = flipped(y, 0.15)
    head = L01SVMHead(1000, 3).fit(*blobs(300, 1000, 3, spread=0.25))
    assert head.audit(x, given).index.sort().values.tolist() == wrong.nonzero()[:, 0].tolist()


@pytest.mark.parametrize(
    "names",
    [
        ["cat", "dog", "eel"],
        [30, -7, 10**12],
        [0.5, 1.5, 2.0],
        [("a", 1), ("a", 2), ("b", 1)],
        list(Animal),
        ["1", 1, b"1"],
    ],
)
def test_labels_of_any_type_get_the_same_audit(audit, names):
    found = audit_labels(X, [names[label] for label in Y])
    assert torch.equal(found.index, audit.index)
    assert found.given.tolist() == [names[label] for label in audit.given]
    assert found.suggested.tolist() == [names[label] for label in audit.suggested]


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_tables_pair_by_position_and_missing_labels_are_skipped(dtype):
    names = np.array(["cat", "dog", "eel"], object)[Y]
    names[:10] = None
    index = np.arange(300)[::-1]
    found = audit_labels(pd.DataFrame(X.numpy(), index), pd.Series(names, index, dtype))
    expected = audit_labels(X[10:], Y[10:])
    assert torch.equal(found.index, expected.index + 10)
    assert found.error_probability[:10].isnan().all()
    assert torch.equal(found.error_probability[10:], expected.error_probability)


def test_only_the_ignore_index_stands_for_no_label():
    labels = Y.masked_fill(Y == 2, -100)
    assert audit_labels(X, labels).error_probability.isnan().tolist() == (Y == 2).tolist()
    assert -100 in audit_labels(X, labels, ignore_index=None).given


@pytest.mark.parametrize(
    ("features", "labels", "message"),
    [
        (X, Y[1:], r"labels must have shape \(300,\)"),
        (X, Y[:, None].repeat(1, 2), "labels must be 0 or 1"),
        (X, "abc" * 100, "one value for each row"),
        (X, [[0]] * 300, "hashable"),
        (X, X[:, 0], "regression target"),
        (X, ["cat"] * 300, "only one class"),
        (X, [None] * 300, "have none"),
        (X * torch.nan, Y, "row 0 holds NaN"),
    ],
)
def test_bad_input_is_named(features, labels, message):
    with pytest.raises(ValueError, match=message):
        audit_labels(features, labels)


def test_an_audit_slices_iterates_prints_and_becomes_a_frame():
    found = audit_labels(X, np.array(["cat", "dog", "eel"])[Y])
    top = found[:3]
    assert isinstance(top, Audit)
    assert top.index.tolist() == found.index[:3].tolist()
    assert found[::-1][0] == found[-1] == list(found)[-1]
    assert set(found[found.given == "cat"].given) == {"cat"}
    assert len(found[found.margin < found.margin[5]]) == 5
    frame = found.to_frame()
    assert list(frame) == ["index", "given", "suggested", "margin", "error_probability"]
    assert frame.to_dict("records") == list(found)
    lines = repr(found).splitlines()
    assert lines[1].split() == list(frame)
    assert lines[2].split()[:3] == [str(found[0][name]) for name in list(frame)[:3]]
    assert lines[-1] == f"... and {len(found) - 10} more"


def test_a_heads_audit_has_no_probabilities():
    frame = L01SVMHead(6, 3).fit(X, Y).audit(X, Y)[:4].to_frame()
    assert list(frame) == ["index", "given", "suggested", "margin"]
    assert len(frame) == 4
