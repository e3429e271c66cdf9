import pytest
import pytorch_lightning as pl
import torch
from sklearn.metrics import average_precision_score, f1_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import tagged
from torchl01 import L01MultiLabelHead
from torchl01.lightning import L01Classifier, L01RefitCallback


def loader(x, y, **options):
    return DataLoader(TensorDataset(x, y), batch_size=100, **options)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(max_epochs=2, accelerator="cpu", **quiet, **options)


class OwnTraining(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone, self.top = nn.Linear(12, 8), nn.Linear(8, 5)

    def training_step(self, batch, _):
        logits = self.top(self.backbone(batch[0]))
        return nn.functional.binary_cross_entropy_with_logits(logits, batch[1].float())

    def validation_step(self, batch, _):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


@pytest.mark.parametrize("dtype", [torch.long, torch.float32])
def test_a_frozen_backbone_gets_a_fitted_head_and_multi_label_metrics(dtype, tmp_path):
    (x, y), (new, truth) = tagged(spread=0.7), tagged(spread=0.7, seed=1)
    model = L01Classifier(nn.Identity(), L01MultiLabelHead(12, 5), freeze_backbone=True)
    run = trainer(default_root_dir=tmp_path)
    run.fit(model, loader(x, y.to(dtype), shuffle=True), loader(new, truth.to(dtype)))
    predicted = model.head.predict(new)
    assert run.callback_metrics["val_f1"] == pytest.approx(
        f1_score(truth, predicted, average="macro")
    )
    precision = average_precision_score(truth, model(new))
    assert run.callback_metrics["val_map"] == pytest.approx(precision, abs=2e-3) and precision > 0.6

    model.head.thresholds.fill_(1)
    (strict,) = run.validate(model, loader(new, truth), verbose=False)
    assert strict["val_f1"] == 0 and strict["val_map"] == pytest.approx(precision, abs=2e-3)

    fresh = L01Classifier(nn.Identity(), L01MultiLabelHead(12, 5), freeze_backbone=True)
    path = run.checkpoint_callback.best_model_path
    assert torch.equal(torch.cat(run.predict(fresh, loader(new, truth), ckpt_path=path)), predicted)


def test_a_probe_follows_a_backbone_and_names_its_suspects_by_index():
    torch.manual_seed(0)
    x, y = tagged(spread=2.5)
    missing = y[:, 0].nonzero()[:8, 0]
    given = y.clone()
    given[missing, 0] = False
    probe = L01RefitCallback(
        L01MultiLabelHead(8, 5), batch_fn=lambda model, batch: (model.backbone(batch[0]), batch[1])
    )
    run = trainer(callbacks=[probe], enable_checkpointing=False)
    run.fit(OwnTraining(), loader(x, given, shuffle=True), loader(*tagged(spread=2.5, seed=1)))
    assert run.callback_metrics["probe_val_f1"] > 0.9 and run.callback_metrics["probe_status"] == 0
    audit = probe.audit()
    assert set(missing.tolist()) <= set(audit[audit.tag == 0].index.tolist())
    assert audit.error_probability.shape == y.shape


def test_the_classifier_does_not_train_a_backbone_on_tags():
    with pytest.raises(ValueError, match="freeze_backbone=True"):
        L01Classifier(nn.Linear(12, 8), L01MultiLabelHead(8, 5))
