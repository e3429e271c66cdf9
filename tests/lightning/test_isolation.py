import random

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from tests.lightning import toys
from torchl01.lightning import L01RefitCallback


class Augmented(TensorDataset):
    """Draws from all three global random streams."""

    def __getitem__(self, index):
        inputs, label = super().__getitem__(index)
        return inputs + 0.01 * (torch.rand(()) + random.random() + np.random.rand()), label


def test_features_are_taken_in_eval_mode_and_each_submodule_gets_its_mode_back():
    class Modes(pl.Callback):
        def on_train_batch_start(self, trainer, model, batch, batch_idx):
            assert [part.training for part in model.backbone] == [False, True, True]
            assert model.backbone[1].num_batches_tracked == trainer.global_step
            assert trainer.training and torch.is_grad_enabled()

    model, head = toys.softmax_model(dropout=0.5), toys.SpyHead()
    model.backbone[0].eval()
    toys.trainer(L01RefitCallback(head, every_n_steps=3), Modes()).fit(model, toys.loader())
    toys.assert_fitted_on(head, model.backbone)
    assert not head.fits[-1].features.requires_grad


def own_generator():
    return torch.Generator().manual_seed(3)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"shuffle": True},
        lambda: {"shuffle": True, "generator": own_generator()},
        lambda: {"sampler": SubsetRandomSampler(range(toys.ROWS), own_generator())},
        lambda: {"shuffle": True, "num_workers": 1, "persistent_workers": True},
    ],
    ids=["global rng", "loader's generator", "sampler's generator", "persistent workers"],
)
def test_a_probe_that_refits_in_mid_epoch_leaves_training_bit_identical(options):
    def run(*callbacks):
        model = toys.softmax_model(dropout=0.5)
        random.seed(0), np.random.seed(0)
        train = DataLoader(Augmented(*toys.blobs()), toys.BATCH, **options())
        trainer = toys.trainer(*callbacks, val_check_interval=2, num_sanity_val_steps=1)
        trainer.fit(model, train, toys.held_out())
        assert trainer.global_step == 2 * toys.STEPS
        return model.state_dict(), (torch.rand(()).item(), random.random(), np.random.rand())

    head = toys.SpyHead()
    (plain, plain_draws), (probed, probed_draws) = run(), run(L01RefitCallback(head))
    assert len(head.fits) == 5
    toys.assert_same_state(plain, probed)
    assert plain_draws == probed_draws


@pytest.mark.parametrize(("asked", "borrows"), [(False, False), (True, True), (None, True)])
def test_borrowed_statistics_shape_only_the_first_fit_and_are_put_back(asked, borrows):
    class Untouched(pl.Callback):
        def on_train_batch_start(self, trainer, model, batch, batch_idx):
            if not trainer.global_step:
                assert (model.backbone[1].running_var == 1).all()
                assert not model.backbone[1].running_mean.any()

    model = toys.classifier()
    callbacks = [L01RefitCallback(borrow_statistics=asked), Untouched()]
    toys.trainer(*callbacks, max_epochs=1).fit(model, toys.loader(batch_size=toys.ROWS))
    first, last = model.head.fits
    assert torch.allclose(first.features.std(0), torch.ones(toys.WIDTH), atol=1e-3) == borrows
    assert torch.allclose(last.features, toys.features_of(model.backbone), atol=1e-5)


def test_without_a_loss_no_statistics_are_borrowed_unasked():
    head, model = toys.SpyHead(), toys.softmax_model()
    untrained = toys.features_of(model.backbone)
    toys.trainer(L01RefitCallback(head), max_epochs=1).fit(model, toys.loader())
    torch.testing.assert_close(head.fits[0].features, untrained)
