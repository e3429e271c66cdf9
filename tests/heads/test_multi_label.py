import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import LinearSVC

from tests.helpers import DEVICES, tagged
from torchl01 import FitWarning, L01Loss, L01MultiLabelHead, L01SVMHead, audit_labels, certify

SAMPLES = Path(__file__).parent


def fitted(x, y, **options):
    return L01MultiLabelHead(x.shape[1], y.shape[1]).fit(x, y, **options)


def f1(head, x, y):
    return f1_score(y, head.predict(x), average="macro")


def chosen(shape, rate):
    return torch.rand(shape, generator=torch.Generator().manual_seed(7)) < rate


@pytest.mark.parametrize("device", DEVICES)
def test_every_tag_has_a_certificate_that_holds_alone(device):
    x, y = tagged()
    x, y = x.to(device), (y ^ chosen(y.shape, 0.02)).to(device)
    head = L01MultiLabelHead(12, 5).to(device).fit(x, y.float())
    assert head.result.certified.all() and head.result.dropped.any()
    assert all(certify(x, y[:, tag], result) for tag, result in enumerate(head.result))
    assert head.predict(x).dtype == torch.bool and head.predict_proba(x).shape == y.shape


def test_each_tag_is_the_squared_hinge_svm_of_its_kept_rows():
    x, y = tagged(spread=0.6)
    for tag, result in enumerate(fitted(x, y & ~chosen(y.shape, 0.2)).result):
        weights = (0.5 / result.ridge).index_fill(0, result.dropped, 0)
        other = LinearSVC(C=1, intercept_scaling=100, tol=1e-8, dual=False)
        other.fit(x, result.labels, sample_weight=weights)
        np.testing.assert_allclose(result.weight, other.coef_[0], atol=2e-3, err_msg=str(tag))


def test_missing_tags_are_counted_and_cost_little():
    (x, y), test = tagged(2000), tagged(2000, seed=1)
    given = y & ~chosen(y.shape, 0.3)
    head, clean = fitted(x, given), fitted(x, y)
    assert clean.missing_share < 0.02 and 0.15 < head.missing_share < 0.35
    rival = OneVsRestClassifier(LogisticRegression()).fit(x.numpy(), given.numpy())
    assert f1(head, *test) > f1_score(test[1], rival.predict(test[0]), average="macro") + 0.05
    assert f1(head, *test) > f1(clean, *test) - 0.04
    assert 0.8 < head.predict_proba(test[0]).sum() / test[1].sum() < 1.1


def test_weak_features_are_not_taken_for_missing_tags():
    (x, y), (new, _) = tagged(2000, spread=0.25), tagged(2000, spread=0.25, seed=1)
    head = fitted(x, y)
    assert head.missing_share < 0.1
    torch.testing.assert_close(
        head.predict_proba(new).mean(0), y.float().mean(0), rtol=0.15, atol=0
    )
    assert head.predict(new).any(0).all()


def test_tags_of_one_row_of_none_or_of_all_harm_no_other():
    (x, y), (new, truth) = tagged(), tagged(1000, seed=1)
    odd = torch.tensor([[False, False, True]]).repeat(len(x), 1)
    odd[3, 0] = True
    head = fitted(x, torch.cat([y, odd], 1))
    assert head.result.certified.tolist() == [True] * 6 + [False] * 2
    assert head.result.constant[6:].all() and not head.result.dropped[5].any()
    predicted = head.predict(new)
    assert f1_score(truth, predicted[:, :5], average="macro") > f1(fitted(x, y), new, truth) - 0.01
    assert predicted[:, 5].float().mean() < 0.05
    assert not predicted[:, 6].any() and predicted[:, 7].all()
    assert head.predict_proba(new)[:, 6].max() < 0.01 < 0.99 < head.predict_proba(new)[:, 7].min()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: sparse.csr_matrix(torch.nn.functional.pad(x, (0, 30)).numpy()),
        lambda x: x.double() * 1e-3 + 0.01,
        lambda x: x * 10.0 ** torch.arange(-3, 3).repeat(2),
        lambda x: x.half(),
    ],
    ids=["sparse", "small", "mixed units", "half"],
)
def test_the_form_of_the_features_does_not_matter(change):
    (x, y), (new, truth) = tagged(), tagged(1000, seed=1)
    head = fitted(change(x), sparse.csr_matrix(y.numpy()))
    assert head.result.certified.all()
    assert f1(head, change(new), truth) > f1(fitted(x, y), new, truth) - 0.02


def test_weightless_rows_are_left_out_and_copies_count_once():
    x, y = tagged(300, spread=0.7)
    head = fitted(x, y)
    weights = torch.arange(320) >= 20
    padded = fitted(torch.cat([x[:20], x]), torch.cat([~y[:20], y]), sample_weight=weights)
    torch.testing.assert_close(padded(x), head(x))
    assert torch.equal(padded.result.dropped[:, 20:], head.result.dropped)
    tripled = fitted(x.repeat(3, 1), y.repeat(3, 1))
    torch.testing.assert_close(tripled.predict_proba(x), head.predict_proba(x), atol=0.05, rtol=0)


def test_it_is_saved_copied_and_exported_whole():
    x, y = tagged()
    head, file = fitted(x, y), io.BytesIO()
    torch.save(head.state_dict(), file)
    loaded = L01MultiLabelHead(12, 5)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in loaded, copy.deepcopy(head), pickle.loads(pickle.dumps(head)):
        assert torch.equal(other.predict(x), head.predict(x))
    for other in head.to_linear(), torch.export.export(head, (x,)).module():
        torch.testing.assert_close(other(x).sigmoid(), head.predict_proba(x), atol=1e-5, rtol=0)
    with pytest.raises(RuntimeError, match="saved by a multi-label head"):
        L01SVMHead(12, 5).load_state_dict(head.state_dict())


def test_format_1_still_opens():
    sample = torch.load(SAMPLES / "tags_format_1.pt", weights_only=False)
    loaded = L01MultiLabelHead(12, 5)
    loaded.load_state_dict(sample["state"])
    for head in loaded, sample["head"]:
        torch.testing.assert_close(head.predict_proba(sample["x"]), sample["probabilities"])
    assert sample["head"].result.certified.all()


def test_changed_weights_and_cut_fits_have_no_certificate():
    x, y = tagged()
    head = fitted(x, y)
    head.weight[1] *= 2
    assert head.result.certified.tolist() == [True, False, True, True, True]
    with pytest.warns(FitWarning, match="of 5 tags have no certificate"):
        L01MultiLabelHead(12, 5, max_iter=1, tol=1e-9).fit(x, y)


def test_bad_labels_are_refused_and_the_last_fit_stands():
    x, y = tagged()
    head = fitted(x, y)
    before = head(x)
    for labels, message in [
        (y.long().argmax(1), r"shape \(rows, 5\).*L01SVMHead"),
        (y[:, :4], r"shape \(rows, 5\)"),
        (y[:50], "labels has 50 rows, and features has 600"),
        ([[0, 1], [2]], "MultiLabelBinarizer"),
        (2 * y.long() - 1, "0 or 1, but row 0"),
        (y.float().where(y, torch.nan), "0 or 1"),
        (torch.zeros_like(y), "a tag that some rows have"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.fit(x, labels)
    assert torch.equal(head(x), before)
    with pytest.raises(ValueError, match="L01MultiLabelHead"):
        L01SVMHead(12, 5).fit(x, y)
    with pytest.raises(TypeError, match="single-label"):
        L01Loss(head)
    with pytest.raises(RuntimeError, match="not fitted"):
        L01MultiLabelHead(12, 5).predict(x)


@pytest.mark.parametrize("rows", [2, 3, 9])
def test_a_few_rows_are_fitted(rows):
    y = torch.arange(rows)[:, None] % 2 == torch.arange(2)
    x = y + 0.1 * torch.randn(rows, 2, generator=torch.Generator().manual_seed(0))
    head = fitted(x, y)
    assert head.result.certified.all() and torch.equal(head.predict(x), y)


def test_an_audit_ranks_missing_and_wrong_tags():
    x, y = tagged(1500)
    flipped = chosen(y.shape, 0.1) & y | chosen(y.shape, 0.02)
    audit = audit_labels(x.numpy(), (y ^ flipped).long().numpy())
    assert average_precision_score(flipped.flatten(), audit.error_probability.flatten()) > 0.85
    top = audit[:100]
    assert flipped[top.index, top.tag].float().mean() > 0.95
    assert torch.equal(top.given, (y ^ flipped)[top.index, top.tag])
    assert top.given.any() and top.suggested.any() and "tag" in audit[0]
    with pytest.raises(ValueError, match="audit of tags"):
        audit.sample()


def test_a_rows_other_tags_show_that_one_is_missing():
    x, y = tagged(1500, spread=0.3)
    parent = y[:, :2].any(1, keepdim=True)
    missing = parent & chosen(parent.shape, 0.3)
    audit = audit_labels(x, torch.cat([y, parent & ~missing], 1))
    assert average_precision_score(missing, audit.error_probability[:, 5]) > 0.95


@pytest.mark.parametrize("factor", [30, 1e4])
def test_a_far_row_does_no_harm(factor):
    (x, y), test = tagged(), tagged(1000, seed=1)
    far = torch.cat([factor * x[:1], x[1:]])
    assert f1(fitted(far, y), *test) > f1(fitted(x, y), *test) - 0.02


def test_half_precision_voids_the_certificates_and_keeps_a_constant_tag():
    x, y = tagged()
    head = fitted(x, torch.nn.functional.pad(y, (0, 1)))
    expected = head.predict_proba(x)
    torch.testing.assert_close(head.half().predict_proba(x), expected, atol=0.01, rtol=0)
    assert head.result.status == ["early_stopped"] * 5 + ["constant"]


def test_an_averaged_model_takes_the_last_fit_whole():
    head = fitted(*tagged())
    average = torch.optim.swa_utils.AveragedModel(head, use_buffers=True)
    average.update_parameters(head)
    x, y = tagged(seed=1)
    average.update_parameters(head.fit(x, y))
    assert torch.equal(average(x), head(x))


def test_an_audit_of_tags_lists_copies_and_refuses_one_hot_classes():
    x, y = tagged(200)
    assert audit_labels(x.repeat(2, 1), y.repeat(2, 1)).copies.tolist() == [*range(200)] * 2
    with pytest.raises(ValueError, match="argmax"):
        audit_labels(x, torch.eye(4).repeat(50, 1))


def test_rows_may_stay_on_disk(tmp_path):
    x, y = tagged()
    np.save(tmp_path / "x.npy", x.numpy())
    head = fitted(np.load(tmp_path / "x.npy", mmap_mode="r"), y)
    torch.testing.assert_close(
        head.predict_proba(x), fitted(x, y).predict_proba(x), atol=0.01, rtol=0
    )
