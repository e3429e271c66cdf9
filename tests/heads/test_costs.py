"""The judge states a cost for each row, and the solver decides which rows to give up."""

from dataclasses import replace

import pytest
import torch

from tests.helpers import HEADS, blobs, flipped
from torchl01 import L01SVMHead, certify
from torchl01.heads import weighing


def noisy_fit(classes):
    x, y = blobs(600, 10, classes, spread=0.6)
    y = flipped(y, 0.25)[0]
    return L01SVMHead(10, classes).fit(x, y), x, y


def losses(head, x, y):
    """Each row's loss if it is kept, from the head's scores alone."""
    scores = head(x.double())
    shortfalls = (1 + scores - scores.gather(1, y[:, None])).scatter(1, y[:, None], 0).relu()
    return shortfalls.square().sum(1) / (2 * head.result.ridge)


@pytest.mark.parametrize("classes", [2, 4])
def test_a_row_is_given_up_where_its_loss_is_more_than_its_cost(classes):
    head, x, y = noisy_fit(classes)
    result, loss = head.result, losses(head, x, y)
    given_up = torch.zeros(600, dtype=torch.bool).index_fill(0, result.dropped, True)
    assert (loss[given_up] > 0.99 * result.costs[given_up]).all()
    assert (loss[~given_up] < 1.01 * result.costs[~given_up] + 1e-3).all()
    objective = result.weight.square().sum() / 2 + loss.minimum(result.costs).sum()
    assert result.objective == pytest.approx(objective.item(), rel=1e-4)
    # Some are the solver's own choice: the judge thought their labels more likely right.
    assert (result.costs[given_up] > 0).any()


def test_the_certificate_fails_if_a_row_would_be_cheaper_on_the_other_side():
    head, x, y = noisy_fit(4)
    result = head.result
    assert certify(x, y, result)
    dear = result.costs.index_fill(0, result.dropped[:1], 1e6)
    free = result.costs.index_fill(0, result.support, 0)
    for costs in dear, free:
        assert not certify(x, y, replace(result, costs=costs))


@pytest.mark.parametrize("kind", HEADS)
def test_the_result_shows_the_problem_in_the_given_rows_and_classes(kind):
    x, y = blobs()
    y = (y + 1).index_fill(0, torch.tensor([4]), -100)
    result = kind(6, 4).fit(x, y).result
    assert result.labels.tolist() == y.clamp_min(-1).tolist()
    assert result.costs[4] == 0 and (result.costs > 0).sum() > 80


def test_a_number_for_c_is_equal_costs():
    x, y = blobs()
    weights = torch.linspace(1, 2, 90).double()
    result = L01SVMHead(6, 3, C=4.0).fit(x, y, weights).result
    torch.testing.assert_close(result.costs, result.C * weights)


def test_a_checked_row_is_beyond_price():
    head, x, y = noisy_fit(4)
    checked = torch.zeros(600, dtype=torch.bool).index_fill(0, head.result.dropped[:5], True)
    result = head.fit(x, y, checked=checked).result
    assert result.status == "certified" and result.costs[checked].isinf().all()
    assert not checked[result.dropped].any()


def test_held_out_rows_overrule_a_judge_that_is_wrong(monkeypatch):
    x, y = blobs(900, 10, 3, spread=1.0)
    assert L01SVMHead(10, 3).fit(x, y).selection.fit == "judged"
    weigh_rows = weighing.weigh_rows
    monkeypatch.setattr(
        weighing, "weigh_rows", lambda *args, **more: weigh_rows(*args, **more).without(y == 0)
    )
    head = L01SVMHead(10, 3).fit(x, y)
    assert head.selection.fit in ("all rows kept", "equal costs")
    assert head.result.status == "certified" and (head.predict(x) == y).float().mean() > 0.9
