"""How the classifier and the callback train a backbone."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch.nn.functional import one_hot

from tests.lightning import toys
from torchl01 import L01Loss, L01SVMHead
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.loaders import plan
from torchl01.vision.noise import flip_labels

# Written by L01Classifier after one epoch, with no state of the loss. It must go on resuming.
SAMPLE = Path(__file__).with_name("classifier_format_1.ckpt")


def noisy():
    inputs, labels = toys.blobs()
    labels[::5] = (labels[::5] + 1) % toys.CLASSES
    return toys.loader((inputs, labels), shuffle=True)


def rows_read(model):
    return [len(fit.labels) for fit in model.head.fits]


@toys.samples_of(20)
def test_refits_read_a_sample_between_the_first_and_the_last_which_is_saved(tmp_path):
    model, saver = toys.classifier(), ModelCheckpoint(tmp_path)
    toys.trainer(saver).fit(model, toys.loader(), toys.held_out())
    assert rows_read(model) == [toys.ROWS, 20, toys.ROWS]
    toys.assert_fitted_on(model.head, model.backbone)
    saved = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    assert torch.equal(saved["head.weight"], model.head.weight)
    assert {key.partition(".")[0] for key in saved} == {"backbone", "head"}


@toys.samples_of(20)
def test_a_run_of_unknown_length_ends_with_a_fit_and_an_audit_on_all_rows():
    model, refit = toys.classifier(), L01RefitCallback(interim_share=0.6)
    stop = EarlyStopping("val_acc", mode="max", patience=1)
    toys.trainer(refit, stop, max_epochs=-1).fit(model, toys.loader(), toys.held_out())
    assert set(rows_read(model)[1:-1]) == {28}
    assert len(refit.audit().error_probability) == toys.ROWS
    toys.assert_fitted_on(model.head, model.backbone)


@toys.samples_of(20)
def test_a_sample_is_not_the_rows_that_a_usual_seed_mislabelled():
    (inputs, truth), read = toys.blobs(200), []
    labels = flip_labels(truth, toys.CLASSES, "pair", 0.2, seed=0)

    def batch_fn(model, batch):
        read.append(batch[2])
        return model.backbone(batch[0]), batch[1]

    refit = L01RefitCallback(batch_fn=batch_fn, interim_share=0.2)
    data = toys.loader((inputs, labels, labels != truth))
    toys.trainer(refit, max_epochs=1).fit(toys.classifier(freeze_backbone=True), data)
    assert torch.cat(read)[:40].float().mean() < 0.4


@toys.samples_of(20)
def test_a_sample_that_misses_all_but_one_class_gives_way_to_all_rows():
    (inputs, labels), model = toys.blobs(), toys.classifier(freeze_backbone=True)
    drawn = torch.randperm(toys.ROWS, generator=torch.Generator().manual_seed(plan._SEED))[:20]
    toys.trainer(L01RefitCallback(interim_share=0.2)).fit(
        model, toys.loader((inputs, labels.index_fill(0, drawn, 0)))
    )
    assert set(rows_read(model)) == {toys.ROWS}


@pytest.mark.parametrize("options", [{"every_n_epochs": 0}, {"cache_features": True}])
@toys.samples_of(20)
def test_features_that_are_read_once_are_read_whole(options):
    model = toys.classifier(freeze_backbone=True)
    toys.trainer(L01RefitCallback(interim_share=0.2, **options)).fit(model, toys.loader())
    assert set(rows_read(model)) == {toys.ROWS}


def test_a_module_of_ones_own_trains_as_the_classifier_does():
    class Mine(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.backbone, self.head = toys.backbone(), toys.SpyHead()
            self.criterion = L01Loss(self.head)

        def training_step(self, batch):
            return self.criterion(self.backbone(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), lr=0.05, weight_decay=0)

    toys.trainer(L01RefitCallback()).fit(mine := Mine(), noisy())
    toys.trainer(L01RefitCallback()).fit(model := toys.classifier(), noisy())
    toys.assert_same_state(mine.criterion.state_dict(), model.l01_loss.state_dict())
    assert torch.equal(mine.head.weight, model.head.weight)
    assert torch.equal(mine.criterion.noise, mine.head.last_fit.layer_noise)
    assert mine.criterion.hardened > 0


def test_under_a_given_c_the_loss_hears_the_refits_audit():
    model = toys.classifier(L01SVMHead(toys.WIDTH, toys.CLASSES, C=2.0))
    toys.trainer().fit(model, toys.loader(shuffle=True))
    assert model.head.noise_matrix is None
    assert model.l01_loss.noise.diagonal().min() > 0.95


def test_augmentation_may_mix_labels_and_no_refit_sees_it():
    seen = []

    def mixup(inputs, labels):
        seen.append(len(labels))
        targets = one_hot(labels, toys.CLASSES).float()
        return inputs.lerp(inputs.flip(0), 0.2), targets.lerp(targets.flip(0), 0.2)

    model, trainer = toys.classifier(augment=mixup), toys.trainer()
    trainer.fit(model, toys.loader(shuffle=True), toys.held_out())
    assert sum(seen) == 2 * toys.ROWS and trainer.callback_metrics["val_acc"] == 1
    toys.assert_fitted_on(model.head, model.backbone)


def test_a_refit_takes_the_likeliest_class_of_a_soft_label():
    (inputs, labels), model = toys.blobs(), toys.classifier()
    toys.trainer().fit(model, toys.loader((inputs, 0.7 * one_hot(labels) + 0.1)))
    assert torch.equal(model.head.fits[-1].labels, labels)


def test_the_cosine_schedule_spans_the_run_and_needs_its_length():
    class Rates(list, pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            self.append(trainer.optimizers[0].param_groups[0]["lr"])

    trainer = toys.trainer(rates := Rates())
    trainer.fit(toys.classifier(lr_schedule="cosine"), toys.loader())
    rates.on_train_batch_start(trainer)
    assert rates[:: toys.STEPS] == pytest.approx([0.05, 0.025, 0])
    with pytest.raises(ValueError, match="needs the length of the run"):
        toys.trainer(max_epochs=-1).fit(toys.classifier(lr_schedule="cosine"), toys.loader())


def test_a_format_1_checkpoint_resumes():
    model, trainer = toys.classifier(L01SVMHead(toys.WIDTH, toys.CLASSES)), toys.trainer()
    trainer.fit(model, toys.loader(shuffle=True), toys.held_out(), ckpt_path=SAMPLE)
    assert (trainer.global_step, model.l01_loss.layer.steps) == (2 * toys.STEPS, toys.STEPS)
    assert trainer.callback_metrics["val_acc"] == 1


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="lr_schedule must be"):
        toys.classifier(lr_schedule="linear")
    with pytest.raises(ValueError, match="interim_share must be"):
        L01RefitCallback(interim_share=20)


def test_rows_with_several_labels_are_refused():
    inputs, labels = toys.blobs()
    tags = one_hot(labels) | one_hot(labels.roll(1))
    with pytest.raises(ValueError, match="several labels"):
        toys.trainer().fit(toys.classifier(), toys.loader((inputs, tags)))
