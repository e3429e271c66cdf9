from pathlib import Path

import pytest
import torch
from torch import nn

from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.lightning import L01RefitCallback

# Saved by format 1 of the callback: a probe on toys.softmax_model() after two epochs.
SAMPLE = Path(__file__).with_name("probe_format_1.ckpt")


def probe(**options):
    return L01RefitCallback(L01SVMHead(toys.WIDTH, toys.CLASSES), **options)


def test_top_1_and_top_5_equal_a_direct_count_on_each_loader():
    model, callback = toys.softmax_model(), L01RefitCallback(L01SVMHead(toys.WIDTH, 8))
    model.output = nn.Linear(toys.WIDTH, 8)
    inputs, labels = toys.blobs(64, classes=8)
    sets = [(inputs, labels), (inputs, labels.roll(12))]
    trainer = toys.trainer(callback, max_epochs=1)
    trainer.fit(model, toys.loader(sets[0]), [toys.loader(data) for data in sets])
    ranked = callback.head(toys.features_of(model.backbone, inputs)).topk(5).indices
    for index, (_, truth) in enumerate(sets):
        for k in (1, 5):
            logged = trainer.callback_metrics[f"probe_val_top{k}/dataloader_idx_{index}"]
            assert logged == (ranked[:, :k] == truth[:, None]).any(1).float().mean()


def test_several_probes_keep_apart_and_add_no_keys_to_the_model(tmp_path):
    small = toys.loader(toys.blobs(15))
    raw = L01RefitCallback(
        L01SVMHead(toys.INPUTS, toys.CLASSES), name="raw", batch_fn=lambda _, batch: batch
    )
    trainer = toys.trainer(probe(name="few", loader=small), raw, max_epochs=1)
    trainer.fit(toys.softmax_model(), toys.loader(), toys.held_out())
    metrics = trainer.callback_metrics
    assert (metrics["few_rows"], metrics["raw_rows"]) == (15, toys.ROWS)
    assert min(metrics["few_val_top1"], metrics["raw_val_top1"]) > 0.9

    trainer.save_checkpoint(tmp_path / "run.ckpt")
    saved = torch.load(tmp_path / "run.ckpt", weights_only=True)
    assert saved["state_dict"].keys() == toys.softmax_model().state_dict().keys()
    assert saved["callbacks"].keys() == {"L01RefitCallback[few]", "L01RefitCallback[raw]"}


def test_two_probes_of_one_name_are_refused():
    with pytest.raises(RuntimeError, match="state_key"):
        toys.trainer(probe(), probe())


def test_the_models_own_head_is_no_probe_even_if_given_as_an_object():
    model = toys.classifier()
    callback = L01RefitCallback(model.head)
    trainer = toys.trainer(callback, max_epochs=1)
    trainer.fit(model, toys.loader())
    assert trainer.callbacks == [callback] and "head" not in callback.state_dict()
    assert "l01_status" in trainer.callback_metrics


def test_a_checkpoint_of_format_1_still_loads_with_weights_only():
    trainer = toys.trainer(probe())
    [scores] = trainer.test(toys.softmax_model(), toys.held_out(), SAMPLE, False, **toys.SAFELY)
    assert scores["probe_test_top1"] == 1


def test_state_of_a_newer_format_is_refused():
    state = torch.load(SAMPLE, weights_only=True)["callbacks"]["L01RefitCallback[probe]"]
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        probe().load_state_dict(state | {"format": 2})
