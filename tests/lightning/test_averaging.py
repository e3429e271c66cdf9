import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)

import torchl01
from tests.lightning import toys
from torchl01.lightning import L01RefitCallback


def assert_paired(fits, weight, network):
    """`weight` came from a fit to this network's features."""
    features = toys.features_of(network)
    assert any(
        torch.equal(fit.weight, weight) and torch.allclose(fit.features, features, atol=1e-5)
        for fit in fits
    )


class Pairing(pl.Callback):
    def __init__(self, probe):
        self.probe, self.checks = probe, 0

    def on_validation_batch_start(self, trainer, model, *_):
        assert_paired(self.probe.fits, self.probe.weight, model.backbone)
        self.on_train_epoch_start(trainer, model)

    def on_train_epoch_start(self, trainer, model):
        assert_paired(model.head.fits, model.head.weight, model.backbone)
        self.checks += 1


class EachEpoch(WeightAveraging):
    def should_update(self, step_idx=None, epoch_idx=None):
        return epoch_idx is not None


@pytest.mark.parametrize("order", [1, -1], ids=["averaging first", "averaging last"])
@pytest.mark.parametrize("averaging", [lambda: EMAWeightAveraging(decay=0.7), EachEpoch])
def test_the_head_trained_scored_or_saved_was_fitted_on_its_backbone(averaging, order, tmp_path):
    model, probe, saver = toys.classifier(), toys.SpyHead(), ModelCheckpoint(tmp_path)
    pairing = Pairing(probe)
    refit = L01RefitCallback(borrow_statistics=False)  # So that the first fit is paired too.
    callbacks = [averaging(), refit, L01RefitCallback(probe)][::order]
    toys.trainer(*callbacks, pairing, saver).fit(model, toys.loader(), toys.held_out())
    assert pairing.checks == 6

    saved = toys.classifier()
    saved.load_state_dict(torch.load(saver.best_model_path, weights_only=True)["state_dict"])
    for final in (model, saved):
        assert_paired(model.head.fits, final.head.weight, final.backbone)
    assert_paired(probe.fits, probe.weight, model.backbone)


@pytest.mark.parametrize("use_buffers", [True, False])
def test_a_head_whose_buffers_change_shape_survives_averaging(use_buffers):
    model = toys.classifier(torchl01.L01KernelHead(toys.WIDTH, toys.CLASSES))
    trainer = toys.trainer(
        EMAWeightAveraging(decay=0.7, use_buffers=use_buffers), num_sanity_val_steps=1
    )
    trainer.fit(model, toys.loader(), toys.held_out())
    assert trainer.validate(model, toys.held_out(), verbose=False)[0]["val_acc"] > 0.9


def test_the_head_is_refitted_on_the_weights_that_stochastic_averaging_leaves():
    model = toys.classifier()
    model.backbone = model.backbone[0]  # with BatchNorm, Lightning would add an epoch
    averaging = StochasticWeightAveraging(0.05, swa_epoch_start=1)
    toys.trainer(L01RefitCallback(), averaging, max_epochs=3).fit(model, toys.loader())
    toys.assert_fitted_on(model.head, model.backbone)
