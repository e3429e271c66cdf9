import copy

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.tuner import Tuner

from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier, L01RefitCallback


def refit_names(trainer):
    return sorted(c.name for c in trainer.callbacks if isinstance(c, L01RefitCallback))


def test_it_trains_the_backbone_and_logs_loss_and_accuracy():
    model, trainer = toys.classifier(), toys.trainer()
    trainer.fit(model, toys.loader(shuffle=True), toys.held_out())
    assert not torch.equal(model.backbone[0].weight, toys.backbone()[0].weight)
    assert trainer.callback_metrics["train_loss"] <= 4 and trainer.callback_metrics["val_acc"] == 1
    assert trainer.test(model, toys.held_out(), verbose=False) == [{"test_acc": 1}]
    assert refit_names(trainer) == ["l01"]


@pytest.mark.parametrize(
    "recode", [lambda y: y, lambda y: y.bool(), lambda y: 2.0 * y - 1], ids=["0/1", "bool", "sign"]
)
def test_two_classes_are_scored_and_predicted_in_the_labels_given(recode):
    inputs, labels = toys.blobs(classes=2)
    data = toys.loader((inputs, recode(labels)), shuffle=True)
    model, trainer = toys.classifier(L01SVMHead(toys.WIDTH, 2)), toys.trainer(max_epochs=1)
    trainer.fit(model, data, toys.loader((inputs, recode(labels))))
    assert trainer.callback_metrics["val_acc"] == 1
    [predicted] = trainer.predict(model, torch.utils.data.DataLoader(inputs, toys.ROWS))
    assert predicted.tolist() == recode(labels).tolist()


def test_ignored_labels_count_neither_in_the_fit_nor_in_the_accuracy():
    inputs, labels = toys.blobs()
    labels[::4] = -100
    data, trainer = toys.loader((inputs, labels)), toys.trainer(max_epochs=1)
    trainer.fit(toys.classifier(), data, data)
    assert trainer.callback_metrics["val_acc"] == 1


def test_a_frozen_backbone_is_untouched_and_its_head_is_fitted_once_and_saved(tmp_path):
    model, saver = toys.classifier(freeze_backbone=True), ModelCheckpoint(tmp_path)
    before = copy.deepcopy(model.backbone.state_dict())
    toys.trainer(saver).fit(model.train(), toys.loader(), toys.held_out())
    toys.assert_same_state(model.backbone.state_dict(), before)
    assert not model.backbone.training and len(model.head.fits) == 1
    assert not any(parameter.requires_grad for parameter in model.backbone.parameters())

    for override in ({}, {"freeze_backbone": False}):
        parts = {"backbone": toys.backbone(), "head": toys.SpyHead(), **override}
        loaded = L01Classifier.load_from_checkpoint(
            saver.best_model_path, weights_only=True, **parts
        )
        assert (loaded.freeze_backbone, loaded.lr) == (not override, model.lr)
        toys.assert_same_state(loaded.state_dict(), model.state_dict())


def test_it_keeps_the_trainers_probes_when_it_adds_its_own_callback():
    trainer = toys.trainer(L01RefitCallback(toys.SpyHead()), max_epochs=1)
    trainer.fit(toys.classifier(), toys.loader())
    assert refit_names(trainer) == ["l01", "probe"]


def test_a_subclass_may_build_its_own_parts_and_optimiser(tmp_path):
    class Mine(L01Classifier):
        def __init__(self, encoder):
            super().__init__(encoder, toys.SpyHead())

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    trainer = toys.trainer(max_epochs=1)
    trainer.fit(Mine(toys.backbone()), toys.loader())
    trainer.save_checkpoint(path := tmp_path / "mine.ckpt")
    assert Mine.load_from_checkpoint(
        path, encoder=toys.backbone(), weights_only=True
    ).head.is_fitted


def test_the_learning_rate_finder_needs_no_fitted_head_and_leaves_no_trace(tmp_path):
    model, tuner = toys.classifier(), Tuner(toys.trainer(default_root_dir=tmp_path))
    before = copy.deepcopy(model.l01_loss.state_dict())
    found = tuner.lr_find(model, toys.loader(), num_training=4, update_attr=False)
    assert len(set(found.results["loss"])) > 1
    toys.assert_same_state(model.l01_loss.state_dict(), before)
