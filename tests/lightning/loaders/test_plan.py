import itertools

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from tests.lightning import toys
from torchl01.lightning import L01Classifier, L01RefitCallback

X, Y = toys.blobs()
EVEN = list(range(0, toys.ROWS, 2))


class Stream(IterableDataset):
    def __init__(self, endless=False):
        self.endless = endless

    def __iter__(self):
        order = [7 * index % toys.ROWS for index in range(toys.ROWS)]
        return ((X[i], Y[i]) for i in (itertools.cycle(order) if self.endless else order))


def fitted_inputs(train, trainer_options=None, **options):
    """The inputs that each fit was given, in a run with no backbone to speak of."""
    model = L01Classifier(nn.Identity(), toys.SpyHead(toys.INPUTS))
    trainer = toys.trainer(L01RefitCallback(**options), max_epochs=1, **trainer_options or {})
    trainer.fit(model, train)
    return [fit.features for fit in model.head.fits]


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"shuffle": True, "drop_last": True}, slice(None)),
        ({"sampler": SubsetRandomSampler(EVEN)}, EVEN),
        ({"sampler": EVEN * 2}, EVEN),
        ({"sampler": WeightedRandomSampler(1.0 - torch.arange(toys.ROWS) % 2, 12)}, EVEN),
        ({"batch_size": 1, "batch_sampler": [EVEN[:9], EVEN[5:]]}, EVEN),
    ],
    ids=["shuffle and drop_last", "subset", "repeats", "weighted", "batch sampler"],
)
def test_every_row_that_the_sampler_covers_counts_once(options, rows):
    assert torch.equal(fitted_inputs(toys.loader(**options))[-1], X[rows])


def test_the_cap_takes_the_same_rows_each_time_from_all_over_the_data():
    first, second = fitted_inputs(toys.loader(shuffle=True), max_rows=20)
    assert torch.equal(first, second)
    rows = torch.cdist(first, X).argmin(1)
    assert len(rows.unique()) == 20 and len(Y[rows].unique()) == toys.CLASSES


def test_a_stream_is_read_to_its_end():
    expected = torch.stack([inputs for inputs, _ in Stream()])
    assert torch.equal(fitted_inputs(DataLoader(Stream(), 10))[-1], expected)


def test_an_endless_stream_is_read_up_to_the_cap_or_the_trainers_limit():
    endless = DataLoader(Stream(endless=True), 10)
    assert len(fitted_inputs(endless, {"max_steps": 2}, max_rows=25)[-1]) == 25
    assert len(fitted_inputs(endless, {"limit_train_batches": 3})[-1]) == 30


@pytest.mark.parametrize("fit_data", [toys.loader((X[EVEN], Y[EVEN])), [(X[EVEN], Y[EVEN])]])
def test_a_separate_fit_loader_replaces_the_training_data(fit_data):
    assert torch.equal(fitted_inputs(toys.loader(), loader=fit_data)[-1], X[EVEN])


def test_the_fit_loader_can_be_a_method_of_the_data_module():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return toys.loader()

        def plain_dataloader(self):
            return toys.loader((X[EVEN], Y[EVEN]))

    assert torch.equal(fitted_inputs(Data(), loader="plain_dataloader")[-1], X[EVEN])


@pytest.mark.parametrize(
    ("train", "message"),
    [({"a": toys.loader(), "b": toys.loader()}, "several loaders"), (iter(toys.loader()), "once")],
)
def test_training_data_that_cannot_be_reread_asks_for_a_fit_loader(train, message):
    with pytest.raises(TypeError, match=f"{message}.*loader="):
        fitted_inputs(train)


class Views(TensorDataset):
    def __getitem__(self, index):
        inputs, label = super().__getitem__(index)
        return {"views": [inputs, inputs + 0.1], "label": label}


class ReadsViews(L01Classifier):
    def training_step(self, batch, batch_idx):
        return super().training_step((batch["views"][0], batch["label"]), batch_idx)


def test_a_batch_function_reads_any_batch_and_may_use_every_view():
    def both_views(model, batch):
        return model.backbone(torch.cat(batch["views"])), batch["label"].repeat(2)

    model = toys.classifier(cls=ReadsViews)
    toys.trainer(L01RefitCallback(batch_fn=both_views)).fit(model, DataLoader(Views(X, Y), 30))
    inputs = torch.cat([X[:30], X[:30] + 0.1, X[30:], X[30:] + 0.1])
    torch.testing.assert_close(
        model.head.fits[-1].features, toys.features_of(model.backbone, inputs)
    )


def test_a_batch_that_cannot_be_read_asks_a_probe_for_a_batch_function():
    probe = L01RefitCallback(toys.SpyHead())
    with pytest.raises(TypeError, match="got a dict.*batch_fn"):
        toys.trainer(probe).fit(toys.softmax_model(), DataLoader(Views(X, Y), 30))


def test_batch_hooks_are_applied_as_for_validation():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return toys.loader()

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + 1, batch[1]

        def transfer_batch_to_device(self, batch, device, dataloader_idx):
            return batch[0].to(device) * 2, batch[1].to(device)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + (100 if self.trainer.training else 3), batch[1]

    first, last = fitted_inputs(Data())
    assert torch.equal(first, (X + 1) * 2 + 3) and torch.equal(last, first)
