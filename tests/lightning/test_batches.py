"""The batches and backbones that L01Classifier takes."""

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier, L01RefitCallback

X, Y = toys.blobs()


class Shaped(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.layers, self.shape = toys.backbone(), shape

    def forward(self, image):
        return self.shape(self.layers(image))


def trained(backbone, rows, cls=L01Classifier):
    model, data = cls(backbone, L01SVMHead(toys.WIDTH, toys.CLASSES)), DataLoader(rows, 12)
    probe = L01RefitCallback(L01SVMHead(toys.WIDTH, toys.CLASSES))
    trainer = toys.trainer(probe, max_epochs=1)
    trainer.fit(model, data, data)
    assert trainer.callback_metrics["val_acc"] == trainer.callback_metrics["probe_val_top1"] == 1
    assert torch.equal(torch.cat(trainer.predict(model, data)), Y)
    return model


def spread(features):
    """Three tokens, whose mean is the features."""
    return features[:, None] + torch.tensor([-9.0, 0, 9])[:, None]


OUTPUTS = {
    "pooled maps": lambda f: f[..., None, None],
    "maps": lambda f: spread(f).mT[..., None].expand(-1, -1, -1, 2),
    "tokens": spread,
    "tuple": lambda f: (f[:, :2], spread(-f), f),
    "dict": lambda f: {"logits": f[:, :3], "hidden": f},
    "named": lambda f: {"last_hidden_state": spread(-f), "pooler_output": f, "other": -f},
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_backbones_features_are_found_and_pooled(name):
    model = trained(Shaped(OUTPUTS[name]), list(zip(X, Y, strict=True)))
    fresh = L01Classifier(Shaped(OUTPUTS[name]), L01SVMHead(toys.WIDTH, toys.CLASSES)).eval()
    fresh.load_state_dict(model.state_dict())
    expected = model.head(toys.features_of(model.backbone.layers))
    torch.testing.assert_close(fresh(X), expected, atol=1e-4, rtol=0)


def test_outputs_that_could_each_be_the_features_are_refused():
    with pytest.raises(ValueError, match="several of the backbone's outputs.*'a'.*'b'"):
        trained(Shaped(lambda f: {"a": f, "b": -f}), list(zip(X, Y, strict=True)))


class Masked(Shaped):
    def forward(self, input_ids, attention_mask=None):
        tokens = spread(self.layers(input_ids))
        return {
            "last_hidden_state": tokens + 1e3 * input_ids[:, :1, None] * ~attention_mask[..., None]
        }


class Wrapping(Masked):
    def forward(self, input_ids, **more):
        return super().forward(input_ids, more["attention_mask"])


class TakesDict(Shaped):
    def forward(self, batch):
        return self.layers(batch["left"] + batch["right"])


MASK = torch.tensor([False, True, False])
BATCHES = {
    "x and y": (toys.backbone, lambda x, y: {"x": x, "y": y}),
    "with more": (toys.backbone, lambda x, y: {"id": 4, "path": "a", "jpg": x, "cls": y}),
    "label column": (toys.backbone, lambda x, y: (x, y[None])),
    "one-hot": (toys.backbone, lambda x, y: (x, torch.eye(3)[y])),
    "keywords": (
        lambda: Masked(None),
        lambda x, y: {"input_ids": x, "attention_mask": MASK, "id": 4, "labels": y},
    ),
    "any keywords": (
        lambda: Wrapping(None),
        lambda x, y: {"input_ids": x, "attention_mask": MASK, "labels": y},
    ),
    "whole dict": (lambda: TakesDict(None), lambda x, y: {"left": x, "right": x, "label": y}),
    "dict and labels": (lambda: TakesDict(None), lambda x, y: ({"left": x, "right": x}, y)),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batchs_inputs_and_labels_are_found(name):
    backbone, row = BATCHES[name]
    assert trained(backbone(), list(map(row, X, Y))).head.is_fitted


def test_the_cure_for_an_unknown_layout_works():
    class Mine(L01Classifier):
        def inputs_and_labels(self, batch):
            return batch["scan"], batch["grade"]

    rows = [{"scan": x, "grade": y} for x, y in zip(X, Y, strict=True)]
    with pytest.raises(TypeError, match="override L01Classifier.inputs_and_labels"):
        trained(toys.backbone(), rows)
    trained(toys.backbone(), rows, Mine)


def test_tokens_with_labels_of_their_own_are_not_pooled():
    def each_token(model, batch):
        return model.backbone(batch[0]).flatten(0, 1), batch[1].flatten()

    inputs, labels = X[:44].view(11, 4, -1), Y[:44].view(11, 4)
    model = L01Classifier(nn.Linear(toys.INPUTS, 8), L01SVMHead(8, toys.CLASSES))
    trainer, data = (
        toys.trainer(L01RefitCallback(batch_fn=each_token)),
        toys.loader((inputs, labels)),
    )
    trainer.fit(model, data, data)
    assert trainer.callback_metrics["val_acc"] == 1
    assert torch.equal(trainer.predict(model, data)[0], labels)


@pytest.mark.parametrize("compiled", [(True, False), (False, True)], ids=["saved", "loaded"])
def test_a_backbone_loads_with_or_without_torch_compile(compiled):
    def model(compiled):
        backbone = torch.compile(toys.backbone(), backend="eager") if compiled else toys.backbone()
        return L01Classifier(backbone, L01SVMHead(toys.WIDTH, toys.CLASSES))

    saved, loaded = map(model, compiled)
    saved.head.fit(toys.features_of(toys.backbone()), Y)
    nn.init.ones_(next(saved.backbone.parameters()))
    loaded.load_state_dict(saved.state_dict())
    assert all(map(torch.equal, saved.state_dict().values(), loaded.state_dict().values()))


def test_it_trains_and_resumes_alike_under_either_package(tmp_path):
    def run(path=None, **options):
        model = toys.classifier(L01SVMHead(toys.WIDTH, toys.CLASSES), lr_schedule="cosine")
        trainer = toys.trainer(**options)
        trainer.fit(model, toys.loader(), ckpt_path=path)
        assert trainer.test(model, toys.held_out(), verbose=False) == [{"test_acc": 1}]
        trainer.save_checkpoint(tmp_path / "run.ckpt")
        return model.state_dict()

    expected = run()
    toys.assert_same_state(run(package=lightning.pytorch), expected)
    assert (
        run(tmp_path / "run.ckpt", package=lightning.pytorch, max_epochs=3).keys()
        == expected.keys()
    )


@pytest.mark.parametrize("package", [pl, lightning.pytorch])
@pytest.mark.parametrize("trainers_package", [pl, lightning.pytorch])
def test_a_second_base_class_keeps_its_hooks(package, trainers_package):
    class Base(package.LightningModule):
        def train_dataloader(self):
            return toys.loader()

    class Mine(L01Classifier, Base):
        pass

    model = toys.classifier(cls=Mine)
    toys.trainer(package=trainers_package, max_epochs=1).fit(model)
    toys.assert_fitted_on(model.head, model.backbone)


def test_a_model_trained_on_flat_rows_still_scores_each_token():
    model = trained(nn.Linear(toys.INPUTS, toys.WIDTH), list(zip(X, Y, strict=True)))
    assert model(X[:44].view(11, 4, -1)).shape == (11, 4, toys.CLASSES)


@toys.NEEDS_2_6
def test_an_averaged_checkpoint_still_pools_its_tokens(tmp_path):
    parts = {"backbone": Shaped(spread), "head": L01SVMHead(toys.WIDTH, toys.CLASSES)}
    trainer = toys.trainer(pl.callbacks.EMAWeightAveraging(decay=0.5), max_epochs=1)
    trainer.fit(L01Classifier(**parts), toys.loader())
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    loaded = L01Classifier.load_from_checkpoint(tmp_path / "run.ckpt", **parts)
    assert torch.equal(loaded.eval()(X).argmax(1), Y)
