"""What is run on the simulated device under each further rule, in a process of its own."""

import os
import sys
import tempfile
import traceback
from unittest import mock

import numpy as np
import pytorch_lightning as pl
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision import models

from tests.device import runs, simulated
from tests.helpers import blobs
from torchl01 import L01Loss, L01SVMHead, L01SVMHeadCV, audit_labels
from torchl01.cli import main as command
from torchl01.lightning import L01Classifier

RULES = ("mps", "deterministic")


def in_a_plain_loop(device):
    x, y = runs.noisy(device, 120, 6, 3, 1.0)
    backbone, head = nn.Linear(6, 8).to(device), L01SVMHeadCV(8, 3).to(device)
    loss = L01Loss(head)
    for epoch in range(3):
        head.fit(backbone(x).detach(), y, interim=epoch == 1)
        loss.set_epoch(epoch)
        loss(backbone(x), y).backward()
    assert backbone.weight.grad.any()


def in_lightning_with_channels_last(device):
    y = torch.arange(60) % 3
    x = torch.randn(60, 3, 3, 3) + 3 * torch.eye(3)[y, :, None, None]
    backbone = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten()).to(memory_format=torch.channels_last)
    model = L01Classifier(backbone, L01SVMHead(8, 3))
    trainer = pl.Trainer(max_epochs=2, barebones=True, **simulated.trainer_options())
    loader = DataLoader(TensorDataset(x, y), 30)
    trainer.fit(model, loader, loader)
    assert model.head.result.status == "certified"


def with_float64_labels(device):
    x, y = blobs()
    y[0] = 1
    audit = audit_labels(x.to(device), y.double().numpy(), checked=np.arange(90) > 80)
    rows = audit.sample(81)
    assert audit[0]["given"] == 1
    assert audit.estimate(rows, rows.cpu() % 3).wrong == 1


def commands_on_float64(device):
    x, y = blobs()
    np.savez("x.npz", x=x.double(), y=y)
    with open("y.csv", "w") as table:
        table.write("label,checked_as\n")
        table.writelines(
            f"{label},{'random' * (row < 15)}\n" for row, label in enumerate(y.tolist())
        )
    for name in "audit", "fit":
        command([name, "x.npz", "--labels", "y.csv"])
    for name in "predict", "test":
        command([name, "x.npz", "--ckpt_path", "model.ckpt"])


def commands_on_images(device):
    for number in range(12):
        os.makedirs(f"images/{number % 2}", exist_ok=True)
        Image.new("RGB", (9, 9), (200 * (number % 2), number, 0)).save(
            f"images/{number % 2}/{number}.png"
        )
    torch.save(models.squeezenet1_1().state_dict(), "weights.pt")
    command(["audit", "images", "--weights", "weights.pt", "--image_size", "24", "--no_cache"])


FURTHER = (
    *(in_a_plain_loop, in_lightning_with_channels_last, with_float64_labels),
    *(commands_on_float64, commands_on_images),
)


def named_runs(device):
    return dict(runs.small_runs(device)) | {
        run.__name__: lambda run=run: run(device) for run in FURTHER
    }


def main(rule, file):
    device, faults = simulated.install(), {}
    for name, run in named_runs(device).items():
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch("torch.accelerator.current_accelerator", return_value=device),
            simulated.following(rule),
        ):
            os.chdir(folder)
            torch.manual_seed(0)
            try:
                run()
                faults[name] = None
            except (Exception, SystemExit):
                faults[name] = traceback.format_exc()
            os.chdir(os.path.dirname(file))
    torch.save(faults, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
