"""Logged accuracy counts the right rows, under the head that belongs to the backbone."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn

from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier, L01RefitCallback

X, Y = toys.blobs()


def probe(classes=toys.CLASSES, **options):
    return L01RefitCallback(L01SVMHead(toys.WIDTH, classes), **options)


def test_each_evaluation_loader_gets_its_own_accuracy():
    wrong = toys.loader((X, (Y + 1) % 3))
    model, trainer = toys.classifier(), toys.trainer(num_sanity_val_steps=1)
    trainer.fit(model, toys.loader(), [toys.loader(), wrong])
    assert [trainer.callback_metrics[f"val_acc/dataloader_idx_{i}"] for i in (0, 1)] == [1, 0]
    scores = trainer.test(model, {"wrong": wrong, "right": toys.loader()}, verbose=False)
    assert scores == [{"test_acc/dataloader_idx_0": 0}, {"test_acc/dataloader_idx_1": 1}]


def test_mixed_precision_logs_the_accuracy_of_predict():
    head = L01SVMHead(toys.INPUTS, toys.CLASSES).fit(X + 3000, Y)
    trainer, model = toys.trainer(precision="bf16-mixed"), L01Classifier(nn.Identity(), head)
    assert trainer.validate(model, toys.loader((X + 3000, Y)), verbose=False) == [{"val_acc": 1}]


def test_rows_with_nan_features_count_as_wrong():
    head = L01SVMHead(toys.INPUTS, toys.CLASSES).fit(X, Y)
    data, model = toys.loader((X * torch.nan, Y)), L01Classifier(nn.Identity(), head)
    assert toys.trainer().validate(model, data, verbose=False) == [{"val_acc": 0}]


@pytest.mark.parametrize("probing", [False, True])
@pytest.mark.parametrize(
    ("label", "message"), [(-1, "ignore_index=-1"), (2, "out of range"), (0.5, "whole numbers")]
)
def test_a_label_that_is_no_class_is_refused(probing, label, message):
    model = toys.softmax_model() if probing else toys.classifier(L01SVMHead(toys.WIDTH, 2))
    trainer = toys.trainer(*[probe(2)] * probing, max_epochs=1)
    with pytest.raises(ValueError, match=message):
        trainer.fit(model, toys.loader((X, Y % 2)), toys.loader((X, 0 * Y + label)))


def test_probes_of_two_label_sets_run_together():
    three, five = toys.loader(), toys.loader(toys.blobs(classes=5))
    trainer = toys.trainer(probe(name="three"), probe(5, name="five", loader=five), max_epochs=1)
    with pytest.warns(UserWarning, match="three_val leaves out loader 1.*out of range"):
        trainer.fit(toys.softmax_model(), three, [three, five])
    logged = trainer.callback_metrics
    assert (
        logged["three_val_top1/dataloader_idx_0"] == logged["five_val_top1/dataloader_idx_1"] == 1
    )
    assert "three_val_top1/dataloader_idx_1" not in logged


def test_neither_a_probe_nor_the_step_sees_what_the_other_does_to_a_batch():
    def embed(model, batch):
        return model.backbone(batch[0].mul_(-3)), batch[1]

    def step(batch, batch_idx):
        assert torch.equal(batch[0], X[batch_idx * toys.BATCH :][: toys.BATCH])
        batch.pop().zero_()
        batch[0].zero_()

    model, trainer = toys.softmax_model(), toys.trainer(probe(batch_fn=embed), max_epochs=1)
    model.validation_step = step
    trainer.fit(model, toys.loader(), toys.loader())
    assert trainer.callback_metrics["probe_val_top1"] == 1


@pytest.mark.parametrize("weights_only", [False, True])
def test_an_earlier_checkpoint_is_scored_under_its_own_probe_or_not_at_all(weights_only, tmp_path):
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1, save_weights_only=weights_only)
    model, trainer = toys.softmax_model(), toys.trainer(probe(), saver)
    trainer.fit(model, toys.loader())

    def tested(epoch):
        return trainer.test(model, toys.held_out(), tmp_path / f"epoch={epoch}.ckpt", False)[0]

    assert tested(1)["probe_test_top1"] == 1
    if weights_only:
        with pytest.warns(UserWarning, match="other weights.*save_weights_only"):
            assert tested(0) == {}
    else:
        assert tested(0)["probe_test_top1"] == 1


def test_weights_swapped_in_for_validation_get_their_own_fit():
    class Swapping(pl.Callback):
        def on_validation_start(self, trainer, model):
            model.backbone[1].weight.data.neg_()

        on_validation_end = on_validation_start

    model = toys.classifier()
    trainer = toys.trainer(L01RefitCallback(), Swapping(), max_epochs=1)
    trainer.fit(model, toys.loader(), toys.held_out())
    assert trainer.callback_metrics["val_acc"] == 1
    toys.assert_fitted_on(model.head, model.backbone)


def test_cached_features_are_dropped_once_the_backbone_trains():
    model, head = toys.softmax_model(), toys.SpyHead()
    toys.trainer(L01RefitCallback(head, cache_features=True)).fit(model, toys.loader())
    toys.assert_fitted_on(head, model.backbone)


def test_a_step_interval_is_kept_when_a_batch_takes_two_steps():
    def step(batch, batch_idx):
        for optimizer in model.optimizers():
            optimizer.step()

    def embed(model, batch):
        steps.add(model.global_step)
        return batch

    model, steps = toys.softmax_model(), set()
    model.automatic_optimization, model.training_step = False, step
    model.configure_optimizers = lambda: [torch.optim.SGD(model.parameters()) for _ in range(2)]
    head = L01SVMHead(toys.INPUTS, toys.CLASSES)
    callback = L01RefitCallback(head, batch_fn=embed, every_n_epochs=0, every_n_steps=5)
    toys.trainer(callback).fit(model, toys.loader())
    assert steps == {0, 6, 10, 16}
