"""The forms in which features and labels come."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import HEADS, blobs
from torchl01 import FitWarning, L01Loss, L01SVMHead, audit_labels, solve
from torchl01.sklearn import L01SVC

X, Y = blobs(spread=1.0)
X = (4 * X + 40).round()
X[:, 5] = Y == 1
FRAME = pd.DataFrame(X.numpy())


def records(whole):
    fields = [(f"x{i}", "f4") for i in range(6)] if whole else [("flag", "u1"), ("x", "f4", 6)]
    table = np.zeros(len(X), fields)
    if whole:
        return X.numpy().copy().view(table.dtype)[:, 0]
    table["x"] = X.numpy()
    return table["x"]


FORMS = {
    "a boolean column": FRAME.astype({5: bool}),
    "nullable columns": FRAME.convert_dtypes(),
    "a column of vectors": pd.Series(list(X.numpy())),
    "boxed numbers": X.numpy().astype(object),
    "a record field": records(False),
    "records": records(True),
    "a list of tensors": list(X.clone().requires_grad_()),
    "pooled maps": X[..., None, None],
    "uint16": X.numpy().astype(np.uint16),
    "uint64": X.numpy().astype(np.uint64),
    "long doubles": X.numpy().astype(np.longdouble),
}


@pytest.mark.parametrize("form", FORMS)
def test_features_in_any_numeric_form_give_the_same_answers(form):
    features, expected = FORMS[form], L01SVMHead(6, 3).fit(X, Y)
    head = L01SVMHead(6, 3).fit(features, Y)
    torch.testing.assert_close(head(features).float(), expected(X), atol=0.02, rtol=0)
    assert solve(features, Y).status == "certified"
    assert audit_labels(features, Y).index.tolist() == audit_labels(X, Y).index.tolist()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (FRAME.convert_dtypes().mask(FRAME.eq(FRAME.iloc[0])), "row 0 holds NaN"),
        (np.ma.masked_equal(X.numpy(), X[0, 0].item()), "row 0 holds NaN"),
        (FRAME.astype({2: str}), "array of numbers"),
    ],
    ids=["missing", "masked", "text"],
)
def test_what_is_no_number_is_refused(features, message):
    with pytest.raises(ValueError, match=message):
        L01SVMHead(6, 3).fit(features, Y)


def test_whole_numbers_beyond_float32_keep_their_last_digits():
    stamps = X.long() + 1_700_000_000
    head = L01SVMHead(6, 3).double().fit(stamps, Y)
    assert torch.equal(head.predict(stamps), L01SVMHead(6, 3).fit(X, Y).predict(X))


def test_a_column_of_labels_or_weights_is_a_list_of_them():
    weights = torch.linspace(1, 2, len(Y))
    head = L01SVMHead(6, 3).fit(X, pd.DataFrame({"label": Y}), weights[:, None])
    assert torch.equal(head.weight, L01SVMHead(6, 3).fit(X, Y, weights).weight)
    assert head.loss(X, Y[:, None]) == head.loss(X, Y)
    assert torch.equal(audit_labels(X, Y[:, None]).index, audit_labels(X, Y).index)


@pytest.mark.parametrize("kind", HEADS)
def test_the_loss_is_linear_in_soft_labels(kind):
    head, other = kind(6, 3).fit(X, Y), Y.roll(1)
    soft = 0.7 * torch.eye(3)[Y] + 0.3 * torch.eye(3)[other]
    expected = 0.7 * head.loss(X, Y, "none") + 0.3 * head.loss(X, other, "none")
    torch.testing.assert_close(head.loss(X, soft, "none"), expected)
    torch.testing.assert_close(head.loss(X, soft), expected.mean())


def test_a_head_fitted_on_0_and_1_warns_of_minus_1():
    head = L01SVMHead(6, 2).fit(X, Y % 2)
    with pytest.warns(FitWarning, match="ignore_index=-1"):
        head.audit(X, 2 * (Y % 2) - 1)


def test_the_estimator_reads_small_integers_in_place():
    x, y = blobs(4000, 200, 2, 0.3)
    rows, labels = (4 * x).to(torch.int8).numpy(), y.numpy()
    L01SVC().fit(records(False), Y.numpy())
    tracemalloc.start()
    score = L01SVC().fit(rows, labels).score(rows, labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.99 and peak < 2 * rows.nbytes


def test_the_estimator_takes_numbers_as_text_and_wide_integers():
    expected = L01SVC().fit(X.numpy(), Y.numpy()).predict(X.numpy())
    for rows in X.numpy().astype(str), X.long().numpy() + 10**7:
        model = L01SVC().fit(rows, Y.numpy())
        assert model.status_ == "certified" and (model.predict(rows) == expected).all()


def test_the_losses_take_unit_axes_and_unsigned_labels_but_no_false_probabilities():
    head = L01SVMHead(6, 2).fit(X, Y % 2)
    assert head.loss(X, (Y % 2).to(torch.uint16)) == head.loss(X, Y % 2)
    loss = L01Loss(head).eval()
    assert loss(X[..., None, None], Y[:, None] % 2) == loss(X, Y % 2)
    with pytest.raises(ValueError, match="must be probabilities"):
        head.loss(X, torch.full((len(X), 2), -100.0))
