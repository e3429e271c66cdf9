import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from tests.lightning import toys
from torchl01.lightning import L01Classifier, L01RefitCallback


class Validations(pl.Callback):
    """Checks at each validation that the head is up to date."""

    count = 0

    def on_validation_batch_start(self, trainer, model, batch, batch_idx):
        toys.assert_fitted_on(model.head, model.backbone)
        self.count += batch_idx == 0


@pytest.mark.parametrize(
    ("options", "validations", "fits"),
    [
        ({}, 2, 3),
        ({"check_val_every_n_epoch": 2}, 1, 3),
        ({"val_check_interval": 2}, 4, 5),
        ({"val_check_interval": 3, "check_val_every_n_epoch": None}, 2, 5),
        ({"max_steps": 6}, 1, 3),
        ({"accumulate_grad_batches": 3}, 2, 3),
    ],
)
def test_the_head_is_refitted_before_every_validation(options, validations, fits):
    model, seen = toys.classifier(), Validations()
    toys.trainer(seen, **options).fit(model, toys.loader(), toys.held_out())
    assert (seen.count, len(model.head.fits)) == (validations, fits)
    toys.assert_fitted_on(model.head, model.backbone)


def test_the_best_checkpoint_scores_what_was_logged_for_it(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_acc", mode="max")
    hard = toys.loader((3 * torch.randn(40, toys.INPUTS), torch.arange(40) % 3))
    toys.trainer(saver, val_check_interval=2).fit(toys.classifier(), toys.loader(), hard)
    [scores] = toys.trainer(saver).validate(toys.classifier(), hard, saver.best_model_path, False)
    assert scores["val_acc"] == saver.best_model_score


@pytest.mark.parametrize("every_n_steps", [None, 3])
def test_without_validation_the_last_checkpoint_holds_the_final_head(tmp_path, every_n_steps):
    model, saver = toys.classifier(), ModelCheckpoint(tmp_path, every_n_train_steps=every_n_steps)
    toys.trainer(saver, max_steps=6).fit(model, toys.loader())
    toys.assert_fitted_on(model.head, model.backbone)
    saved = torch.load(saver.best_model_path, weights_only=True)
    toys.assert_same_state(saved["state_dict"], model.state_dict())


@pytest.mark.parametrize(
    ("interval", "fits"),
    [
        ({"every_n_epochs": 2}, 3),  # the start, the second epoch, the end
        ({"every_n_epochs": 0, "every_n_steps": 5}, 4),  # the start, steps 5 and 10, the end
        ({"every_n_steps": 2}, 7),
        ({"every_n_epochs": 0}, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*out of date")
def test_the_interval_decides_how_often_to_refit(interval, fits):
    model = toys.classifier()
    trainer = toys.trainer(L01RefitCallback(**interval), max_epochs=3)
    trainer.fit(model, toys.loader(), toys.held_out())
    assert len(model.head.fits) == fits


def test_a_run_stopped_between_refits_ends_with_a_fresh_head():
    model, stop = toys.classifier(), EarlyStopping("val_acc", mode="max", min_delta=1, patience=1)
    trainer = toys.trainer(L01RefitCallback(every_n_epochs=5), stop, max_epochs=9)
    trainer.fit(model, toys.loader(), toys.held_out())
    assert trainer.current_epoch == 2
    toys.assert_fitted_on(model.head, model.backbone)


def test_the_sanity_check_meets_a_head_fitted_on_the_training_data():
    class Predicts(L01Classifier):
        def validation_step(self, batch, batch_idx):
            self.head.predict(self.backbone(batch[0]))

    model = toys.classifier(cls=Predicts)
    toys.trainer(num_sanity_val_steps=2).fit(model, toys.loader(), toys.held_out())
    assert [len(fit.labels) for fit in model.head.fits] == [toys.ROWS] * 3


@pytest.mark.parametrize(
    ("options", "batches"),
    [
        ({"fast_dev_run": True}, 1),
        ({"limit_train_batches": 2}, 2),
        ({"limit_train_batches": 0.5}, 2),
    ],
)
def test_a_shortened_run_fits_on_as_few_rows(options, batches):
    model = toys.classifier()
    toys.trainer(**options).fit(model, toys.loader(), toys.held_out())
    assert {len(fit.labels) for fit in model.head.fits} == {batches * toys.BATCH}


def test_a_debugging_run_survives_rows_of_one_class():
    model = toys.classifier(freeze_backbone=True)
    with pytest.warns(UserWarning, match="not fitted"), pytest.warns(RuntimeWarning):
        toys.trainer(fast_dev_run=True).fit(model, toys.loader(batch_size=1), toys.held_out())
    assert not model.head.is_fitted


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
def test_evaluation_never_fits_and_tells_of_an_unfitted_head(stage):
    model = toys.classifier()
    outcome = pytest.raises(RuntimeError, match="not fitted")
    with outcome if stage == "predict" else pytest.warns(UserWarning, match="not fitted"):
        assert getattr(toys.trainer(), stage)(model, toys.held_out())
    assert not model.head.is_fitted

    trainer = toys.trainer(max_epochs=1)
    trainer.fit(model, toys.loader())
    getattr(trainer, stage)(model, toys.held_out())
    assert len(model.head.fits) == 2
