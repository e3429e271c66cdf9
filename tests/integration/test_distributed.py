"""Fits over gloo processes on loopback. One launch for each world size runs every case."""

import datetime

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from benchmarks.settings import always_by, changed
from tests.helpers import HardMarginHead, accuracy, blobs, flipped, spying_on, tagged
from torchl01 import (
    L01KernelHead,
    L01Loss,
    L01MultiLabelHead,
    L01SVMHead,
    L01SVMHeadCV,
    Votes,
    certify,
    solve,
)
from torchl01.data.ranks import Ranks
from torchl01.solver.methods.gradient import Gradient

SHAPES = {"binary": (3000, 8, 2, 0.6), "wide": (900, 300, 4, 0.2), "many": (900, 20, 15, 1.0)}
SHAPES["gradient"] = (400, 300, 4, 0.2)


def noisy(name):
    x, y = blobs(*SHAPES[name])
    return x, flipped(y, 0.1)[0]


def shard(labels, rank, size):
    """Uneven, sorted by class so that ranks lack classes, and empty on a third rank."""
    cut = len(labels) // 3
    return labels.argsort(stable=True).split([cut, len(labels) - cut, 0][:size])[rank]


def loss_after_an_epoch(x, y, group):
    """Soft enough to draw no dropout, which each rank would draw for itself."""
    loss = L01Loss(L01SVMHead(8, 2), process_group=group)
    loss.noise.copy_(torch.eye(2))
    for _ in range(3):
        loss(x, y)
    return loss.state_dict()


def twice():
    """Each row has a near copy 400 places on, which two ranks that take halves do not share."""
    x, y = blobs(400, 300, 4, 0.2)
    jitter = 0.1 * blobs(800, 300, spread=0.0, seed=5)[0]
    return x.repeat(2, 1) + jitter, flipped(y, 0.25)[0].repeat(2), torch.arange(800) % 400


def tuned_fits(rank, size, group):
    x, y = noisy("wide")
    rows = shard(y, rank, size)
    result = solve(x[rows], y[rows], ridge=20.0, sample_weight=1 + rows % 3, process_group=group)
    out = {"ridge": (result.weight, result.bias, result.multipliers, result.ridge)}
    x, y, groups = (each.split([400, 400, 0][:size])[rank] for each in twice())
    trusted = blobs(40 * (rank == 1), 300, 4, 0.2, seed=2)
    cases = {"copies": {}, "groups and trusted rows": {"groups": groups, "validation": trusted}}
    truth, rows = torch.arange(len(y)) % 4, torch.arange(len(y))
    checks = {"labels": truth.where(rows < 40, y), "checked": rows < 40, "unlabelled": x[:9] + 1e-2}
    cases["checked rows"] = checks | {"earlier_labels": y}
    said = torch.cat([y, flipped(truth, 0.3, seed=5)[0]]) if len(y) else y
    cases["votes"] = {"labels": Votes(rows.repeat(2), [0] * len(y) + [1 + rank] * len(y), said)}
    for name, options in cases.items():
        head = L01SVMHeadCV(300, 4).fit(x, process_group=group, **({"labels": y} | options))
        out[name] = (head.result.status.value, head.state_dict(), head.noise_matrix)
    return out


def work(rank, size, folder):
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    group, out = dist.group.WORLD, {}
    for name in SHAPES:
        x, y = noisy(name)
        rows, C = shard(y, rank, size), 0.05 if x.shape[1] > 99 else 1.0
        with (
            spying_on(Ranks, "concatenate") as gathered,
            changed(always_by(Gradient) if name == "gradient" else {}),
        ):
            result = solve(x[rows], y[rows], C, process_group=group)
        assert not gathered.called
        out[name] = (result.status.value, result.weight, result.bias, result.multipliers)
    x, y = noisy("binary")
    rows = shard(y, rank, size)
    for kind in L01SVMHead, HardMarginHead, L01KernelHead:
        with spying_on(Ranks, "concatenate") as spy:
            head = kind(8, 2, class_weight="balanced").fit(x[rows], y[rows], process_group=group)
        sent_features = any(torch.equal(call.args[1], x[rows]) for call in spy.call_args_list)
        assert sent_features == (kind is L01KernelHead)
        out[kind.__name__] = (head.state_dict(), rows[head.result.dropped])
        out[kind.__name__] += (rows[head.result.support],)
    head = L01SVMHead(8, 2).fit(x[rows], y[rows], process_group=group)
    selection = head.selection
    cold, warm = (
        head.result,
        head.fit(x[rows] * 1.02, y[rows], warm_start=True, process_group=group),
    )
    out["warm"] = (
        warm.result.status.value,
        warm.selection is selection,
        warm.result.weight * 1.02 - cold.weight,
    )
    features, tags = tagged()
    own = shard(tags[:, 0].long(), rank, size)
    head = L01MultiLabelHead(12, 5).fit(features[own], tags[own], process_group=group)
    out["tags"] = (head.result.certified, head.predict_proba(features))
    out |= tuned_fits(rank, size, group)
    even = torch.arange(len(y)).chunk(size)[rank]
    out["loss"] = loss_after_an_epoch(x[even], y[even], group)
    broken = x[rows] * (torch.nan if rank == 1 else 1)
    with pytest.raises(ValueError, match="row 0 holds NaN"):
        solve(broken, y[rows], process_group=group)
    with pytest.raises(ValueError, match="differs between ranks"):
        solve(x[rows][:, rank:], y[rows], process_group=group)
    torch.save(out, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    mp.spawn(work, (request.param, str(folder)), request.param)
    return [torch.load(folder / f"{rank}.pt") for rank in range(request.param)]


@pytest.mark.parametrize("name", SHAPES)
def test_all_ranks_hold_one_fit_that_is_certified_over_all_rows(ranks, name):
    x, y = noisy(name)
    statuses, weights, biases, multipliers = zip(*(rank[name] for rank in ranks), strict=True)
    assert set(statuses) == {"certified"}
    assert all(
        map(torch.equal, weights + biases, weights[:1] * len(ranks) + biases[:1] * len(ranks))
    )
    rows = torch.cat([shard(y, rank, len(ranks)) for rank in range(len(ranks))])
    assert certify(x[rows], y[rows], weights[0], biases[0], torch.cat(multipliers))


@pytest.mark.parametrize("kind", [L01SVMHead, HardMarginHead, L01KernelHead])
def test_a_head_is_as_accurate_as_in_one_process(ranks, kind):
    x, y = noisy("binary")
    states, dropped, supports = zip(*(rank[kind.__name__] for rank in ranks), strict=True)
    for state in states[1:]:
        torch.testing.assert_close(state, states[0], atol=0, rtol=0)
    spread, alone = kind(8, 2), kind(8, 2, class_weight="balanced").fit(x, y)
    spread.load_state_dict(states[0])
    test = blobs(20_000, *SHAPES["binary"][1:], seed=1)
    assert accuracy(spread, *test) == pytest.approx(accuracy(alone, *test), abs=0.005)
    missed = spread.decision_function(x) * (2 * y - 1) < 1 - 1e-3
    missed[torch.cat(supports)] = False  # Under a ridge, those lie inside the margin too.
    assert torch.equal(torch.cat(dropped).sort().values, missed.nonzero()[:, 0])


def test_a_ridge_with_weights_is_certified_over_all_rows(ranks):
    x, y = noisy("wide")
    rows = torch.cat([shard(y, rank, len(ranks)) for rank in range(len(ranks))])
    weights, biases, multipliers, ridges = zip(*(rank["ridge"] for rank in ranks), strict=True)
    point = weights[0], biases[0], torch.cat(multipliers)
    assert certify(x[rows], y[rows], *point, ridge=torch.cat(ridges))


@pytest.mark.parametrize("case", ["copies", "groups and trusted rows", "checked rows", "votes"])
def test_rows_that_belong_together_count_once_across_ranks(ranks, case):
    x, y, _ = twice()
    alone, spread = L01SVMHeadCV(300, 4).fit(x[:400], y[:400]), L01SVMHeadCV(300, 4)
    for status, state, noise in (rank[case] for rank in ranks):
        torch.testing.assert_close(state, ranks[0][case][1], atol=0, rtol=0)
        assert status == "certified" and noise.diagonal().mean() < 0.85
    spread.load_state_dict(state)
    test = blobs(2000, 300, 4, 0.2, seed=1)
    assert accuracy(spread, *test) > accuracy(alone, *test) - 0.02


def test_a_warm_refit_on_rescaled_rows_gives_the_rescaled_weights(ranks):
    for status, kept_its_costs, difference in (rank["warm"] for rank in ranks):
        assert status == "certified" and kept_its_costs and difference.abs().max() < 0.01


def test_the_training_loss_learns_what_it_would_from_all_rows_in_one_process(ranks):
    alone = loss_after_an_epoch(*noisy("binary"), None)
    for rank in ranks:
        torch.testing.assert_close(rank["loss"], ranks[0]["loss"], atol=0, rtol=0)
    for name in "layer.weight", "counts":
        torch.testing.assert_close(ranks[0]["loss"][name], alone[name])


def test_tags_are_fitted_as_in_one_process(ranks):
    x, y = tagged()
    alone = L01MultiLabelHead(12, 5).fit(x, y).predict_proba(x)
    for certified, probabilities in (rank["tags"] for rank in ranks):
        assert certified.all() and torch.equal(probabilities, ranks[0]["tags"][1])
        assert (probabilities - alone).abs().mean() < 0.01
