"""Loaders whose workers are spawned, as on Windows and macOS."""

import multiprocessing
import os
from unittest import mock

import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset, dataloader

from tests.helpers import spying_on
from tests.lightning import toys
from torchl01.cli import main
from torchl01.lightning import L01RefitCallback


def test_a_configs_spawned_workers_start_once_for_each_loader(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for number in range(40):
        os.makedirs(f"images/{number % 2}", exist_ok=True)
        Image.new("RGB", (9, 9), (200 * (number % 2), number, 0)).save(
            f"images/{number % 2}/{number}.png"
        )
    (tmp_path / "c.yaml").write_text(
        "model: {backbone: squeezenet1_1, weights: null, image_size: 24}\n"
        "data: {root: images, num_workers: 1, val_fraction: 0}\n"
        "trainer: {max_epochs: 3, accelerator: cpu, logger: false}\n"
    )
    spawn = property(lambda _: multiprocessing.get_context("spawn"), lambda *_: None)
    with (
        mock.patch.dict(os.environ),
        spying_on(dataloader._MultiProcessingDataLoaderIter, "__init__") as starts,
        mock.patch.object(DataLoader, "multiprocessing_context", spawn),
    ):
        main(["fit", "-c", "c.yaml"])
    assert "Saved the model" in capsys.readouterr().out
    assert starts.call_count == 2


def test_kept_workers_give_each_pass_its_own_rows():
    def fitted(**options):
        torch.manual_seed(0)
        rows = toys.blobs(4500)
        own = DataLoader(TensorDataset(*rows), 500, **options)
        model, callback = toys.classifier(), L01RefitCallback(loader=own, interim_share=0.5)
        toys.trainer(callback, max_epochs=3).fit(model, DataLoader(TensorDataset(*rows), 500))
        return [fit.features for fit in model.head.fits]

    plain, kept = fitted(), fitted(num_workers=1, persistent_workers=True)
    assert len({len(each) for each in plain}) == 2
    torch.testing.assert_close(kept, plain)
