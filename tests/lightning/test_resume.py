import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.lightning import L01RefitCallback


class Killed(Exception):
    pass


class Kill(pl.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise Killed


class Jittered(TensorDataset):
    def __getitem__(self, index):
        inputs, label = super().__getitem__(index)
        return inputs + 0.1 * torch.randn_like(inputs), label


def run(folder, *, saving, kill_at=None, resume=None, averaged=False, interval=None):
    """Three epochs under a head and a probe. The final state of both."""
    inputs, labels = toys.blobs()
    labels[::9] = (labels[::9] + 1) % toys.CLASSES  # so that the fits depend on their start
    # Lightning restarts a loader when it resumes, so every training batch here is the same.
    train = toys.loader((inputs, labels), batch_size=1, batch_sampler=[range(toys.ROWS)] * 4)
    model = toys.classifier(L01SVMHead(toys.WIDTH, toys.CLASSES))
    probe = L01RefitCallback(
        L01SVMHead(toys.WIDTH, toys.CLASSES), loader=DataLoader(Jittered(inputs, labels), 16)
    )
    callbacks = [L01RefitCallback(**interval or {}), probe, Kill(kill_at)]
    callbacks += [pl.callbacks.EMAWeightAveraging(decay=0.8)] if averaged else []
    trainer = toys.trainer(*callbacks, ModelCheckpoint(folder, **saving), max_epochs=3)
    trainer.fit(model, train, toys.held_out(), ckpt_path=resume, **toys.SAFELY)
    return model.state_dict() | probe.head.state_dict(prefix="probe.")


# Lightning 2.4 itself repeats a batch when it resumes from a checkpoint taken by step.
@pytest.mark.parametrize(
    "options",
    [
        {"saving": {}},
        pytest.param({"saving": {"every_n_train_steps": 3}}, marks=toys.NEEDS_2_6),
        pytest.param({"saving": {"every_n_train_steps": toys.STEPS}}, marks=toys.NEEDS_2_6),
        {"saving": {}, "interval": {"every_n_epochs": 2}},
        pytest.param({"saving": {}, "averaged": True}, marks=toys.NEEDS_2_6),
    ],
    ids=["epoch end", "mid-epoch", "last batch", "between refits", "weight averaging"],
)
def test_a_run_killed_in_mid_epoch_resumes_to_the_unbroken_result(tmp_path, options):
    unbroken = run(tmp_path / "unbroken", **options)
    with pytest.raises(Killed):
        run(tmp_path / "broken", kill_at=7, **options)
    [checkpoint] = (tmp_path / "broken").iterdir()
    toys.assert_same_state(run(tmp_path / "broken", resume=checkpoint, **options), unbroken)
