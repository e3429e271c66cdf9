import csv

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger
from torch import nn

import torchl01
from tests.lightning import toys
from torchl01.lightning import L01Classifier, L01RefitCallback


def test_each_refit_logs_its_status_counts_and_time(tmp_path):
    model, logger = toys.classifier(), CSVLogger(tmp_path)
    trainer = toys.trainer(logger=logger, num_sanity_val_steps=1)
    trainer.fit(model, toys.loader(), toys.held_out())
    with open(f"{logger.log_dir}/metrics.csv") as file:
        refits = [row for row in csv.DictReader(file) if row["l01_status"]]
    result = model.head.result
    expected = {"status": 0, "rows": toys.ROWS, "support": len(result.support)}
    expected["dropped"] = len(result.dropped)
    assert len(refits) == 3 and result.status == "certified"
    for name, value in expected.items():
        assert float(refits[-1][f"l01_{name}"]) == trainer.callback_metrics[f"l01_{name}"] == value
    assert "l01_seconds" in trainer.callback_metrics


@pytest.mark.parametrize("kind", ["L01SVMHeadCV", "L01KernelHead", "L01MKLHead"])
def test_every_kind_of_head_trains_and_reloads(kind, tmp_path):
    def head():
        return getattr(torchl01, kind)(toys.WIDTH, toys.CLASSES)

    model, trainer = toys.classifier(head()), toys.trainer(max_epochs=1)
    trainer.fit(model, toys.loader(), toys.held_out())
    assert trainer.callback_metrics["val_acc"] > 0.9
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    loaded = L01Classifier.load_from_checkpoint(
        tmp_path / "model.ckpt", backbone=toys.backbone(), head=head(), weights_only=True
    )
    inputs = toys.blobs()[0]
    assert torch.equal(loaded.eval()(inputs), model.eval()(inputs))


@pytest.mark.parametrize("package", [pl, lightning.pytorch], ids=lambda package: package.__name__)
def test_either_trainer_refits_a_head_anywhere_in_a_foreign_model(package):
    model, callback = toys.softmax_model(package), L01RefitCallback("extras.svm")
    model.extras = nn.ModuleDict({"svm": toys.SpyHead()})
    trainer = toys.trainer(callback, L01RefitCallback(toys.SpyHead()), package=package)
    trainer.fit(model, toys.loader(), toys.held_out())
    assert isinstance(callback, package.Callback) and callback.head is model.extras.svm
    assert trainer.callback_metrics["probe_val_top1"] > 0.9
    toys.assert_fitted_on(callback.head, model.backbone)


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [("bf16-mixed", torch.bfloat16), ("bf16-true", torch.bfloat16), ("64-true", torch.float64)],
)
def test_features_are_taken_at_the_trainers_precision(precision, dtype):
    model, probe = toys.classifier(), toys.SpyHead()
    trainer = toys.trainer(L01RefitCallback(probe), precision=precision, max_epochs=1)
    trainer.fit(model, toys.loader(), toys.held_out())
    assert model.head.fits[-1].features.dtype == probe.fits[-1].features.dtype == dtype
    assert model.head.result.status == probe.result.status == "certified"
    assert min(trainer.callback_metrics[name] for name in ("val_acc", "probe_val_top1")) > 0.9


def test_a_head_fitted_in_inference_mode_still_serves_autograd():
    class Infers(L01Classifier):
        def on_validation_start(self):
            with torch.inference_mode():
                self.head.fit(toys.features_of(self.backbone), toys.blobs()[1])

    model, trainer = toys.classifier(cls=Infers), toys.trainer(inference_mode=True)
    trainer.fit(model, toys.loader())
    trainer.validate(model, toys.held_out(), verbose=False)
    features = torch.ones(2, toys.WIDTH, requires_grad=True)
    model.head(features).sum().backward()
    assert len(model.head.fits) == 4 and features.grad.isfinite().all()


@pytest.mark.parametrize("part", ["module", "backbone"])
def test_a_compiled_model_is_refitted_like_a_plain_one(part):
    plain, model = toys.classifier(), toys.classifier()
    toys.trainer(max_epochs=1).fit(plain, toys.loader(drop_last=True))
    compiled = model
    if part == "module":
        compiled = torch.compile(model, backend="eager")
    else:
        model.backbone = torch.compile(model.backbone, backend="eager")
    toys.trainer(max_epochs=1).fit(compiled, toys.loader(drop_last=True))
    torch.testing.assert_close(model.head.fits[-1].features, plain.head.fits[-1].features)


@pytest.mark.parametrize(("cache", "passes"), [(True, 1), (False, 3)])
def test_cached_features_are_extracted_once(cache, passes):
    batches = []

    def counted(model, batch):
        batches.append(batch)
        return model.backbone(batch[0]), batch[1]

    model = toys.classifier(freeze_backbone=True)
    toys.trainer(L01RefitCallback(batch_fn=counted, cache_features=cache)).fit(model, toys.loader())
    assert len(batches) == passes * toys.STEPS
    toys.assert_fitted_on(model.head, model.backbone)


@pytest.mark.parametrize(
    ("C", "warm_start", "warm"), [(2.0, True, True), (2.0, False, False), (None, True, False)]
)
def test_storage_and_warm_start_options_reach_the_fit(C, warm_start, warm):
    model = toys.classifier()
    model.head.C = C
    callback = L01RefitCallback(
        storage_dtype="float16", storage_device="cpu", warm_start=warm_start
    )
    toys.trainer(callback, max_epochs=1).fit(model, toys.loader())
    fit = model.head.fits[-1]
    assert fit.features.dtype == torch.float16 and fit.options["warm_start"] is warm
    assert fit.features.untyped_storage().nbytes() == toys.ROWS * toys.WIDTH * 2


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar_can_be_switched(progress, capsys):
    callback = L01RefitCallback(progress=progress)
    toys.trainer(callback, max_epochs=1).fit(toys.classifier(), toys.loader())
    assert ("Features" in capsys.readouterr().err) is progress


SPOILERS = {
    "NaN": lambda features, labels: (features * torch.nan, labels),
    "class": lambda features, labels: (features, labels * 0),
}


def spoiled(cause, at_step):
    def batch_fn(model, batch):
        pair = model.backbone(batch[0]), batch[1]
        return SPOILERS[cause](*pair) if model.global_step == at_step else pair

    return batch_fn


@pytest.mark.parametrize("cause", SPOILERS)
def test_bad_features_in_mid_run_warn_and_keep_the_last_head(cause):
    model = toys.classifier()
    trainer = toys.trainer(L01RefitCallback(batch_fn=spoiled(cause, 2 * toys.STEPS)))
    with pytest.warns(RuntimeWarning, match=f"step 8.*{cause}") as caught:
        trainer.fit(model, toys.loader(), toys.held_out())
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert len(model.head.fits) == 2 and torch.equal(model.head.weight, model.head.fits[1].weight)
    assert trainer.callback_metrics["l01_status"] == 4


@pytest.mark.parametrize(("policy", "step"), [("raise", toys.STEPS), ("warn", 0)])
def test_bad_features_raise_if_asked_or_if_there_is_no_head_to_keep(policy, step):
    callback = L01RefitCallback(batch_fn=spoiled("NaN", step), on_bad_features=policy)
    with pytest.raises(ValueError, match=f"step {step}.*NaN"):
        toys.trainer(callback).fit(toys.classifier(), toys.loader())


@pytest.mark.parametrize(
    "option",
    [
        {"every_n_epochs": -1},
        {"every_n_steps": 0.5},
        {"max_rows": 0},
        {"storage_dtype": "int8"},
        {"on_bad_features": "ignore"},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        L01RefitCallback(**option)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, AttributeError, "no attribute 'head'.*head="),
        ({"head": "output"}, TypeError, "torchl01 head, got a Linear"),
        ({"head": toys.SpyHead(), "backbone": "encoder"}, AttributeError, "'encoder'.*backbone="),
        ({"head": toys.SpyHead(9)}, ValueError, r"\(batch, 9\).*got \(12, 8\)"),
    ],
)
def test_a_callback_that_does_not_match_the_model_says_how(options, error, message):
    with pytest.raises(error, match=message):
        toys.trainer(L01RefitCallback(**options)).fit(toys.softmax_model(), toys.loader())


def test_the_audit_ranks_wrong_labels_by_their_data_set_index():
    inputs, truth = toys.blobs(90)
    labels, wrong = truth.clone(), [5, 41, 77]
    labels[wrong] = (truth[wrong] + 1) % toys.CLASSES
    callback = L01RefitCallback()
    with pytest.raises(RuntimeError, match="no audit"):
        callback.audit()
    train = toys.loader(
        (inputs, labels), sampler=torch.utils.data.SubsetRandomSampler(range(3, 90))
    )
    toys.trainer(callback, max_epochs=1).fit(toys.classifier(freeze_backbone=True), train)
    audit = callback.audit()
    assert sorted(audit.index.tolist()) == wrong
    assert torch.equal(audit.given, labels[audit.index])
    assert torch.equal(audit.suggested, truth[audit.index])
    assert (audit.margin.diff() >= 0).all()


def test_a_batch_function_may_give_the_indices():
    inputs, labels = toys.blobs()
    labels[20] = 0
    callback = L01RefitCallback(
        batch_fn=lambda model, batch: (model.backbone(batch[0]), *batch[1:])
    )
    train = toys.loader((inputs, labels, 1000 + torch.arange(toys.ROWS)))
    toys.trainer(callback, max_epochs=1).fit(toys.classifier(freeze_backbone=True), train)
    assert callback.audit().index.tolist() == [1020]
