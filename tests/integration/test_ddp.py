import multiprocessing

import pytest
import torch

from tests.integration import ddp_runs
from tests.lightning import toys


@pytest.fixture(scope="module", params=[2, 3], ids=["2 ranks", "3 ranks"])
def ranks(request, tmp_path_factory):
    """One launch for all the runs. Maps a run's name to each rank's outcome."""
    size, folder = request.param, tmp_path_factory.mktemp("ddp")
    multiprocessing.set_forkserver_preload(["torchl01.lightning", "torch._dynamo"])
    torch.multiprocessing.start_processes(
        ddp_runs.main, (size, folder), size, start_method="forkserver"
    )
    saved = [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(size)]
    return {name: [outcomes[name] for outcomes in saved] for name in saved[0]}


def all_rows(outcomes):
    assert not isinstance(outcomes[0], str), outcomes[0]
    return sorted(row for outcome in outcomes for row in outcome["rows"])


@pytest.mark.parametrize(
    "run", ["padded_sampler", "users_sampler", "fit_loader", "uneven_and_empty_shards"]
)
def test_every_row_counts_once_and_all_ranks_share_the_head_and_the_audit(ranks, run):
    assert all_rows(ranks[run]) == list(range(toys.ROWS))
    for outcome in ranks[run]:
        assert torch.equal(outcome["weight"], ranks[run][0]["weight"])
        assert outcome["suspects"] == ranks[run][0]["suspects"]
        assert sorted(outcome["suspects"]) == ddp_runs.WRONG
        assert (outcome["logged"]["l01_rows"], outcome["logged"]["l01_status"]) == (toys.ROWS, 0)


def test_no_rank_holds_more_than_its_share_and_a_class_may_be_missing_from_it(ranks):
    shards = [outcome["rows"] for outcome in ranks["padded_sampler"]]
    assert max(map(len, shards)) - min(map(len, shards)) <= 1
    assert any(len(ddp_runs.Y[shard].unique()) < toys.CLASSES for shard in shards)


def test_a_samplers_subset_is_respected(ranks):
    assert all_rows(ranks["subset"]) == list(range(2, 43))


def test_the_cap_is_on_the_rows_of_all_ranks_together(ranks):
    assert len(set(all_rows(ranks["capped"]))) == len(all_rows(ranks["capped"])) == 25


def test_every_rank_takes_features_from_the_backbone_that_is_saved(ranks):
    first, *others = ranks["training"]
    for other in others:
        toys.assert_same_state(other["state"], first["state"])
        toys.assert_same_state(other["loss"], first["loss"])
        assert torch.equal(other["probe"], first["probe"])
    model = toys.classifier()
    model.load_state_dict(first["state"])
    features = torch.cat([outcome["features"] for outcome in ranks["training"]])
    torch.testing.assert_close(features, toys.features_of(model.backbone))
    assert first["logged"]["val_acc"] == first["logged"]["probe_val_top1"] == 1


def test_the_ranks_share_an_interim_sample_and_then_all_rows(ranks):
    outcomes = ranks["interim_samples"]
    sizes = torch.tensor([each["sizes"] for each in outcomes]).sum(0).tolist()
    assert sizes == [toys.ROWS, 24, toys.ROWS]
    assert all(torch.equal(each["weight"], outcomes[0]["weight"]) for each in outcomes)


@pytest.mark.parametrize("kind", ["L01SVMHeadCV", "L01KernelHead"])
def test_every_rank_remembers_the_same_of_all_rows(ranks, kind):
    first, *others = (each[kind] for each in ranks["evidence"])
    assert first["indices"].tolist() == list(range(toys.ROWS))
    leads = first["before"][:, 1]
    assert (leads < 0).nonzero()[:, 0].tolist() == ddp_runs.WRONG
    assert first["during"][:, -1].sum() == 24 + toys.ROWS
    for other in others:
        toys.assert_same_state(first, other)


def test_accuracy_counts_each_validation_row_once(ranks):
    assert all(each == pytest.approx([0.8, 0.8]) for each in ranks["padded_validation"])


@toys.NEEDS_2_6
def test_a_kernel_head_trains_under_ddp_with_weight_averaging(ranks):
    for outcome in ranks["averaged_kernel_head"]:
        assert not isinstance(outcome, str), outcome
        toys.assert_same_state(outcome["state"], ranks["averaged_kernel_head"][0]["state"])
        assert outcome["logged"]["val_acc"] > 0.9


@pytest.mark.parametrize(
    ("run", "start", "cause"),
    [
        ("nan_warns", "warned", "NaN"),
        ("nan_raises", "raised ValueError", "NaN"),
        ("backbone_raises", "raised", "ZeroDivisionError"),
    ],
)
def test_a_failure_on_one_rank_reaches_every_rank(ranks, run, start, cause):
    assert all(outcome.startswith(start) and cause in outcome for outcome in ranks[run])
