"""What a result does by itself: predict, and say how it is to be certified."""

import pytest
import torch

from tests.helpers import HEADS, blobs, flipped
from torchl01 import L01SVMHead, L01SVMHeadCV, certify, solve


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("kind", HEADS)
def test_a_result_scores_as_its_head_does_and_certifies_itself(kind, classes):
    x, y = blobs(classes=classes, spread=1.0)
    y = y.masked_fill(torch.arange(90) % 10 == 0, -100)
    head, new = kind(6, classes).fit(x, y), blobs(20, classes=classes, seed=1)[0]
    found = head.result.decision_function(new)
    torch.testing.assert_close(found, head.decision_function(new), atol=1e-4, rtol=1e-4)
    assert torch.equal(head.result.predict(new.numpy()), head.predict(new))
    checked = certify(x, y, head.result)
    assert checked and checked.objective == pytest.approx(head.result.objective, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ridge": 0.3, "sample_weight": torch.linspace(0, 2, 90)},
        {"class_weight": [1, 3]},
        {"kernel": "rbf"},
    ],
)
def test_certify_takes_the_results_own_settings(options):
    x, y = blobs(classes=2, spread=0.5)
    result = solve(x, flipped(y, 0.2)[0], C=8.0, **options)
    checked = certify(x, flipped(y, 0.2)[0], result)
    assert checked and checked.objective == pytest.approx(result.objective, rel=1e-6)
    assert not certify(x, y, result)


def test_certify_knows_of_columns_that_were_evened_out():
    x, y = blobs(200, 6, 2, spread=1.0)
    x = x * torch.tensor([1e3, 1e3, 1, 1, 1e-3, 1e-3])
    result = L01SVMHeadCV(6, 2).fit(x, y).result
    assert result.column_scale is not None and certify(x, y, result)


def test_a_precomputed_kernel_predicts_from_its_values_for_new_rows():
    (x, y), new = blobs(40, 3, 2), blobs(10, 3, 2, seed=1)[0]
    result = solve(x @ x.T, 2 * y - 1, kernel="precomputed")
    assert torch.equal(result.predict(new @ x.T), 2 * solve(x, y).predict(new) - 1)


def test_wrong_arguments_are_named():
    x, y = blobs()
    result = solve(x, y)
    with pytest.raises(ValueError, match=r"shape \(rows, 6\)"):
        result.predict(x[:, :5])
    with pytest.raises(ValueError, match="row 0 holds NaN"):
        result.predict(x * torch.nan)
    with pytest.raises(TypeError, match="needs a Result"):
        certify(x, y, result.weight)
    with pytest.raises(TypeError, match="its own bias"):
        certify(x, y, result, 8.0)


def test_several_labels_for_a_row_are_sent_to_the_multi_label_head():
    x, y = blobs()
    one_hot = torch.nn.functional.one_hot(y)
    with pytest.raises(ValueError, match="argmax"):
        L01SVMHead(6, 3).fit(x, one_hot)
    with pytest.raises(ValueError, match="L01MultiLabelHead") as raised:
        L01SVMHead(6, 3).fit(x, one_hot | one_hot.roll(1, 0))
    assert "argmax" not in str(raised.value)
