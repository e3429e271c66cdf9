"""Other projects' loaders, on local files: a probe reads every row, and training is unchanged."""

import litdata
import pytest
import torch
import webdataset
from timm.data.loader import MultiEpochsDataLoader
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.lightning import toys
from torchl01.lightning import L01RefitCallback

pytestmark = pytest.mark.filterwarnings("ignore", "error:a refit shares")

ROWS = 96
X, Y = toys.blobs(ROWS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    (folder / "lit").mkdir()
    cache = litdata.streaming.Cache(str(folder / "lit"), chunk_size=12)
    with webdataset.ShardWriter(str(folder / "%d.tar"), maxcount=24, verbose=0) as shards:
        for row in range(ROWS):
            cache[row] = (X[row], int(Y[row]))
            shards.write({"__key__": str(row), "npy": X[row].numpy(), "cls": int(Y[row])})
    cache.done()
    cache.merge()
    return folder


def lit(folder):
    return litdata.StreamingDataset(str(folder / "lit"), shuffle=True)


def web(folder):
    shards = webdataset.WebDataset(
        f"{folder}/{{0..3}}.tar", shardshuffle=4, detshuffle=True, seed=0
    )
    return shards.compose(webdataset.detshuffle(30)).decode().to_tuple("npy", "cls")


LOADERS = {
    "litdata": lambda f, **o: litdata.StreamingDataLoader(lit(f), batch_size=12, **o),
    "litdata in a DataLoader": lambda f, **o: DataLoader(lit(f), 12, **o),
    "webdataset": lambda f, **o: DataLoader(web(f), 12, **o),
    "WebLoader": lambda f, **o: webdataset.WebLoader(web(f), batch_size=12, **o),
    "WebLoader with_epoch": lambda f, **o: webdataset.WebLoader(
        web(f).repeat(), batch_size=12, **o
    ).with_epoch(8),
    "timm": lambda f, **o: MultiEpochsDataLoader(
        TensorDataset(X, Y), 10, True, drop_last=True, **o
    ),
    "torchdata": lambda f, **o: StatefulDataLoader(
        TensorDataset(X, Y), 10, True, drop_last=True, **o
    ),
    "torchdata on webdataset": lambda f, **o: StatefulDataLoader(web(f), 12, **o),
}


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("name", LOADERS)
def test_a_probe_reads_each_row_once_and_leaves_training_bit_identical(name, workers, folder):
    def run(*callbacks):
        torch.manual_seed(0)
        train = LOADERS[name](folder, num_workers=workers)
        return toys.run_with(train, *callbacks, val_check_interval=3)

    head = toys.SpyHead(toys.INPUTS)
    probed = run(L01RefitCallback(head, batch_fn=lambda _, batch: batch))
    toys.assert_same_state(run(), probed)
    assert probed["steps"] >= 16 and len(head.fits) >= 6
    for fit in head.fits:
        assert torch.equal(fit.features[:, 0].sort().values, X[:, 0].sort().values)


@pytest.mark.parametrize("name", ["litdata", "torchdata"])
def test_a_loader_that_resumes_in_mid_epoch_is_still_read_whole(name, folder, tmp_path):
    def run(steps, path=None):
        head = toys.SpyHead()
        trainer = toys.trainer(L01RefitCallback(head, every_n_steps=1), max_steps=steps)
        torch.manual_seed(0)
        trainer.fit(toys.softmax_model(), LOADERS[name](folder), ckpt_path=path)
        trainer.save_checkpoint(tmp_path / "run.ckpt")
        return [len(fit.labels) for fit in head.fits]

    assert run(3) + run(6, tmp_path / "run.ckpt") == [ROWS] * 7


@pytest.mark.parametrize("name", ["timm", "torchdata"])
def test_the_audit_gives_data_set_indices(name, monkeypatch):
    monkeypatch.setitem(globals(), "Y", Y.index_fill(0, torch.tensor([5, 40]), 2))
    probe = L01RefitCallback(toys.SpyHead())
    toys.trainer(probe, max_epochs=1).fit(toys.softmax_model(), LOADERS[name](None))
    assert sorted(probe.audit().index.tolist()) == [5, 40]
