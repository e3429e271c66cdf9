"""What the callback's refits remember, and which of them get a certificate."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from tests.lightning import toys
from tests.lightning.test_training import noisy
from torchl01 import FitWarning, L01Loss, L01SVMHeadCV
from torchl01.lightning import L01RefitCallback


def rough_fits(model):
    return [fit.options["interim"] for fit in model.head.fits]


def test_only_a_head_that_is_validated_saved_or_served_is_certified(tmp_path):
    toys.trainer(max_epochs=3).fit(unwatched := toys.classifier(), noisy())
    assert rough_fits(unwatched) == [True, True, True, False]
    assert unwatched.head.result.status == "certified"

    trainer = toys.trainer(max_epochs=3, check_val_every_n_epoch=2)
    trainer.fit(validated := toys.classifier(), noisy(), toys.held_out())
    assert rough_fits(validated) == [True, True, False, False]

    toys.trainer(ModelCheckpoint(tmp_path), max_epochs=3).fit(saved := toys.classifier(), noisy())
    assert rough_fits(saved) == [True, False, False, False]
    toys.assert_same_state(saved.state_dict(), unwatched.state_dict())


def test_a_rough_head_is_finished_before_a_validation_at_the_same_step():
    model, trainer = (
        toys.classifier(),
        toys.trainer(L01RefitCallback(every_n_steps=2), val_check_interval=2),
    )
    trainer.fit(model, noisy(), toys.held_out())
    assert rough_fits(model)[:3] == [True, True, False]


@toys.samples_of(20)
def test_samples_take_turns_so_that_the_layer_is_heard_on_every_row():
    model = toys.classifier(L01SVMHeadCV(toys.WIDTH, toys.CLASSES))
    toys.trainer(max_epochs=4).fit(model, noisy())
    history = model.l01_loss.run.history
    assert history.indices.tolist() == list(range(toys.ROWS))
    assert history.before[:, -1].eq(1).all() and history.during[:, -1].ge(2).all()


def test_a_checkpoint_holds_the_history(tmp_path):
    model, saver = toys.classifier(), ModelCheckpoint(tmp_path)
    toys.trainer(saver).fit(model, noisy())
    again = type(model).load_from_checkpoint(
        saver.best_model_path, backbone=toys.backbone(), head=toys.SpyHead(), **toys.SAFELY
    )
    toys.assert_same_state(again.l01_loss.run.state(), model.l01_loss.run.state())


def test_a_stream_whose_order_changes_is_judged_without_a_history():
    inputs, labels = noisy().dataset.tensors

    class Reshuffled:
        def __iter__(self):
            return ((inputs[rows], labels[rows]) for rows in torch.randperm(toys.ROWS).split(12))

    model = toys.classifier()
    toys.trainer(max_epochs=3).fit(model, Reshuffled())
    history = model.l01_loss.run.history
    assert not history.before.any() and history.during[:, -1].eq(1).all()
    assert (
        model.head.predict(toys.features_of(model.backbone)).eq(toys.blobs()[1]).float().mean()
        > 0.9
    )


def test_a_loss_without_the_callback_warns_after_training_and_not_in_the_sanity_check():
    class Forgetful(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.backbone, self.head = toys.backbone(), toys.SpyHead()
            self.criterion, self.warned = L01Loss(self.head), []

        def training_step(self, batch):
            return self.criterion(self.backbone(batch[0]), batch[1])

        def validation_step(self, batch):
            self.head(self.backbone(batch[0]))
            self.warned.append(self.head.warned_of_misuse)

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters())

    with pytest.warns(FitWarning, match="L01RefitCallback"):
        toys.trainer(num_sanity_val_steps=1).fit(model := Forgetful(), noisy(), toys.held_out())
    assert model.warned[:2] == [False, True]
